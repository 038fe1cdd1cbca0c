"""What came of one seed of a generator."""

from dataclasses import dataclass, field

WITHDRAWAL = "The audit withdrew"


@dataclass
class Trial:
    ending: str
    faults: list[str] = field(default_factory=list)
    settled: bool = True  # whether everything that was asked for was proved
    group: str = ""
    shares: dict[str, bool] = field(default_factory=dict)  # counted within the group


def quiet(*_):
    """In place of `print`, for a trial that is not being shown."""


def ending_of(results):
    """The termination condition and the kind, and the reason if the target was missed."""
    condition, eq = str(results.solver.termination_condition), results.equilibrium
    if eq is None:
        return condition
    if condition == "optimal" or not eq.notes:
        return f"{condition}, {eq.kind}"
    return f"{condition}, {eq.kind}: {eq.notes[0].split(':')[0].split('. ')[0].rstrip('.')}"


def withdrawals(notes):
    """A claim that the audit had to withdraw is a fault, or the audit would hide its cause."""
    return [note for note in notes if WITHDRAWAL.lower() in note.lower()]


def notes_of(results):
    """What a solve said. Without a point, it has only its message."""
    eq = results.equilibrium
    return [str(results.solver.message)] if eq is None else eq.notes
