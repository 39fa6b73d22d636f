"""A study's output folder. Earlier results stay until the new ones are whole. For rank 0."""

import shutil
from pathlib import Path

from cem_dolfinx.errors import InputError
from cem_dolfinx.output.folder import STUDY_CHECKPOINT, STUDY_FILES, SUMMARY, OutputFolder
from cem_dolfinx.study.inputs import Inputs
from cem_dolfinx.study.journal import Journal


class StudyFolder:
    """Files are written into `work`, and `finish` moves them into place."""

    def __init__(self, path: Path) -> None:
        self._final = OutputFolder(path, (SUMMARY, *STUDY_FILES))
        self._unfinished = self._final.unfinished()
        self.work = self._unfinished.path

    def open(self, inputs: Inputs, *, resume: bool) -> Journal:
        final, checkpoint = self._final, self.work / STUDY_CHECKPOINT
        final.reserve()
        for folder in (final, self._unfinished):
            if folder.holds_work() and not any(final.path.rglob(STUDY_CHECKPOINT)):
                raise InputError(
                    f"--out: {final.path} holds the results of a run. Name another folder."
                )
        model = inputs.case.path.resolve()
        if any(model == p.resolve() for pattern in STUDY_FILES for p in final.path.glob(pattern)):
            raise InputError(
                f"--out: this study would replace its own model, {model.name}. Name another folder."
            )
        self._unfinished.refuse_foreign_files()
        if not (resume and checkpoint.exists()):
            self._unfinished.clear()
            if resume and (earlier := final.path / STUDY_CHECKPOINT).exists():
                shutil.copyfile(earlier, checkpoint)
        return Journal(checkpoint, inputs.identity(), resume=resume)

    def finish(self) -> None:
        self._final.take_over(self._unfinished)

    def close(self) -> None:
        self._final.release()
