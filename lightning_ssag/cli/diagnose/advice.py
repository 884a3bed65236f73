"""What was found, and the rule that turns it into advice."""

from dataclasses import dataclass, field
from typing import Any

from lightning_ssag.cli.diagnose.noise import Noise, Reading, batch_noise
from lightning_ssag.optim.memory import format_bytes

LEAST_GAIN = 2  # a table's rows are stale, so it must promise to halve the noise
LEAST_SHARE = 0.01  # a probe cannot tell a smaller between share from zero
LEAST_ROUNDS = 5  # visits to each class, without which the rows never catch up


@dataclass(frozen=True)
class Findings:
    readings: list[Reading]
    batch_size: int
    can_mix: bool
    run_length: int = 1
    planned_updates: int | None = None
    table_bytes: int = 0
    free_bytes: int | None = None
    batch_norm: list[str] = field(default_factory=list)

    @property
    def num_classes(self) -> int:
        return len(self.readings[-1].weights)

    @property
    def noise(self) -> Noise:
        return batch_noise(self.readings[-1], self.batch_size, self.run_length)

    @property
    def noise_without_table(self) -> float:
        """That of the best batches that are allowed."""
        noise = self.noise
        if not self.can_mix:
            return noise.one_class
        return noise.mixed if noise.stratified is None else min(noise.mixed, noise.stratified)


@dataclass
class Advice:
    use_table: bool
    reason: str
    obstacles: list[str]
    settings: dict[str, Any] = field(default_factory=dict)  # flags for `fit`
    trials: dict[float, float] = field(default_factory=dict)  # the loss that each step size reached


def advise(findings: Findings) -> Advice:
    use_table, reason = _verdict(findings)
    return Advice(use_table, reason, _obstacles(findings))


def _verdict(findings: Findings) -> tuple[bool, str]:
    last, with_table, without = findings.readings[-1], findings.noise.table, findings.noise_without_table
    if findings.num_classes < 2:
        return False, "There is one class, so there is no variance between classes for a table to remove."
    if findings.planned_updates is not None:
        rounds = findings.planned_updates / (findings.run_length * findings.num_classes)
        if rounds < LEAST_ROUNDS:
            return False, (
                f"The whole run visits each class {rounds:.1f} times, and a table needs about {LEAST_ROUNDS} visits "
                "before its rows are of use. Shorter runs of one class, or longer training, would change that."
            )
    gains = without > LEAST_GAIN * with_table
    if gains and findings.batch_size >= last.sizes.max() / 2:
        return True, (
            "A batch holds most or all of its class, so with a table little or no noise is left. Expect a lower "
            "training loss; the validation score need not follow."
        )
    if findings.can_mix:
        return False, (
            "You can mix classes in a batch, and then a table removes no noise that a batch with every class does not."
        )
    if last.between_share < LEAST_SHARE:
        return False, "The classes' gradients hardly differ, so a batch from one class is as good as a mixed one."
    if not gains:
        return (
            False,
            f"Most of a batch's noise is within its class, and a table would leave {with_table / without:.0%}.",
        )
    left = f"{with_table / without:.0%}" if with_table >= without / 100 else "under 1%"
    return True, f"Each batch comes from one class. A table can cut the noise of such batches to {left} of what it is."


def _obstacles(findings: Findings) -> list[str]:
    obstacles = []
    if names := findings.batch_norm:
        more = f" and {len(names) - 2} more" if len(names) > 2 else ""
        groups = "mix classes with --data.groups 2, " if findings.can_mix else ""
        obstacles.append(
            f"BatchNorm ({', '.join(names[:2])}{more}) reads the label off a one-class batch, with or without a table. "
            f"For such batches, {groups}call freeze_batch_norm(model), or call replace_batch_norm(model)."
        )
    if findings.free_bytes is not None and findings.table_bytes > findings.free_bytes:
        groups = "--data.groups 2, " if findings.can_mix else ""
        obstacles.append(
            f"The table does not fit in the {format_bytes(findings.free_bytes)} that is free. Shrink or move it with "
            f"{groups}--model.table_dtype bfloat16, --model.table_params or --model.table_device cpu."
        )
    return obstacles
