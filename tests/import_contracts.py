"""A contract for import-linter, which pyproject.toml names."""

import grimp
from importlinter import Contract, ContractCheck, output


class NoCycles(Contract):
    """No cycle joins the children of any package, and no module imports a package that holds it.

    The built-in `acyclic_siblings` sees neither an import from an ``__init__`` nor, with our
    settings, one that is made only for type checking, which is how a cycle usually hides.
    """

    def check(self, graph, verbose):
        graph, faults = grimp.build_graph("medmatch_dist", cache_dir=None), []
        for module in sorted(graph.modules):
            imported = graph.find_modules_directly_imported_by(module)
            faults += [f"{module} -> {each}" for each in imported if module.startswith(f"{each}.")]
            if graph.find_children(module):
                faults += map(" -> ".join, sorted(graph.nominate_cycle_breakers(module)))
        return ContractCheck(kept=not faults, metadata={"faults": faults})

    def render_broken_contract(self, check):
        for fault in check.metadata["faults"]:
            output.print_error(f"Remove the import {fault}")
