"""A file with one model and the questions that are put to it."""

from typing import Any

from jaxrisk.io._model_files.schema import Node, Reader, text
from jaxrisk.io._model_files.studies import STUDIES


class Asked:
    """Both can be built again with other values of the file's numbers."""

    def __init__(
        self, root: Node, model: tuple[str, Reader], questions: tuple[str, Reader]
    ) -> None:
        fields = root.fields(["currency", model[0], questions[0], *STUDIES], required=[model[0]])
        self.currency = text(fields["currency"]) if "currency" in fields else "money"
        self._model = fields[model[0]], model[1]
        self._questions = (
            fields.get(questions[0], Node({}, questions[0], root.context)),
            questions[1],
        )
        self.model = Node.read(*self._model)
        self.parameters = dict(root.context.parameters)  # The model's alone.
        self.questions = Node.read(*self._questions)

    def model_with(self, numbers: dict[str, Any]) -> Any:
        return Node.reread(*self._model, numbers)

    def questions_with(self, numbers: dict[str, Any]) -> Any:
        return Node.reread(*self._questions, numbers)
