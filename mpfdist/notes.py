"""What was taken for granted, so that nothing is guessed silently."""

from dataclasses import dataclass, field


@dataclass
class Notes:
    facts: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def say(self, fact: str) -> None:
        if fact not in self.facts:
            self.facts.append(fact)

    def warn(self, warning: str) -> None:
        if warning not in self.warnings:
            self.warnings.append(warning)

    def take(self, other: "Notes") -> None:
        for fact in other.facts:
            self.say(fact)
        for warning in other.warnings:
            self.warn(warning)
