"""What tells one deck's run from another's, for checkpoints."""

from dataclasses import replace

from cem_dolfinx.flow.model import FlowModel, Well, WellControl


def identifying(model: FlowModel) -> FlowModel:
    """The model without what a run does not use, so that earlier checkpoints still fit."""
    return replace(model, wells=tuple(map(_of_well, model.wells)))


def _of_well(well: Well) -> Well:
    controls: list[WellControl] = []
    for control in map(_of_control, well.controls):
        if not controls or replace(controls[-1], time=control.time) != control:
            controls.append(control)
    return replace(well, controls=tuple(controls))


def _of_control(control: WellControl) -> WellControl:
    if control.shut:
        return WellControl(control.time, rate=0.0, shut=True)
    if control.rate is None:
        return control
    return replace(
        control, role=None, pressure_limit=control.pressure_limit if control.rate else None
    )
