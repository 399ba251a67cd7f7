"""Format 2, of release 0.2: what turns it into format 3."""

from __future__ import annotations

from .changes import Change, Saved, add, record, without


def _run(run: Saved) -> Saved:
    rounding, noise = run["rounding"], ("grad_noise", "measured_norm")
    return without(run, "box") | {
        "bounds": run["box"] or record("Bounds"),
        "rounding": without(rounding, *noise),
        **{key: rounding[key] for key in noise},
    }


def _monitor(monitor: Saved) -> Saved:
    """A check that was under way begins again. It holds only what it has measured itself."""
    fresh = {"check": None, "diagnosis": None, "looked_inward": False}
    return without(monitor, "moved", "retreated", "checked_grad") | fresh


def _geometry(geometry: Saved) -> Saved:
    if geometry["units"] is None:
        return record("Geometry")
    return geometry | record("LearnedGeometry", trust=None)


_HESSIAN_METHODS = ("DenseNewton", "TruncatedNewton", "ModelSteps", "CubicSteps", "TrustSteps")

CHANGES: list[Change] = [
    ("Geometry", _geometry),
    ("Run", _run),
    add("Run", anchor=None, is_stale=False, decay=None, validation_error=None),
    add("Run", jacobians=0, jacobian_way=None, jacobian_note=""),
    ("Point", lambda point: point | {"terms": None, "extent": point["norm"]}),
    ("Rounding", lambda rounding: rounding | {"start_extent": rounding["start_norm"]}),
    add("SelfScaling", growth=1.0),
    ("Monitor", _monitor),
    *(add(name, plain_step=0.0) for name in _HESSIAN_METHODS),
]
