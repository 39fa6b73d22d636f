"""What tells one deck's run from another's, for checkpoints."""

from dataclasses import replace

from cem_dolfinx.flow.model import FlowModel, GroupControl, ShutIn, Well, WellControl


def identifying(model: FlowModel) -> FlowModel:
    """The model without what a run does not use, so that earlier checkpoints still fit."""
    is_grouped = any(
        replace(control, time=0.0, parent=None) != GroupControl()
        for group in model.groups
        for control in group.controls
    )
    wells = tuple(_of_well(well, is_grouped) for well in model.wells)
    return replace(model, wells=wells, groups=model.groups if is_grouped else ())


def _of_well(well: Well, is_grouped: bool) -> Well:
    controls: list[WellControl] = []
    for control in (_of_control(each, is_grouped) for each in well.controls):
        if not controls or replace(controls[-1], time=control.time) != control:
            controls.append(control)
    return replace(well, controls=tuple(controls))


def _of_control(control: WellControl, is_grouped: bool) -> WellControl:
    if control.shut:
        return WellControl(control.time, rate=0.0, shut=True)
    is_usual = control.shut_in is None or replace(control.shut_in, since=0.0) == ShutIn()
    control = replace(
        control,
        group=control.group if is_grouped else None,
        shut_in=None if is_usual else control.shut_in,
        tubing=None if control.head_pressure_limit is None else control.tubing,
    )
    if control.rate is None:
        return control
    return replace(
        control, role=None, pressure_limit=control.pressure_limit if control.rate else None
    )
