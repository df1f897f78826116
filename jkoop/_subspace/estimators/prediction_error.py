from .instrumental import Instrumental


class PredictionError(Instrumental):
    """The default with inputs. Instruments give a start, from which the one-step error is minimised."""

    @property
    def names(self) -> tuple[str, ...]:
        return ("Instrumental", "PredictionError")
