"""Running every check on a record of events, and collecting the findings."""

from array import array

from tcamlab.core.clock.virtual_loop import run_virtual
from tcamlab.core.errors import RpcError, TcamlabError
from tcamlab.testbed.check.finding import Finding
from tcamlab.testbed.check.limits import other_refusals, punt_drops, refusals
from tcamlab.testbed.check.paths import PathChecker
from tcamlab.testbed.check.record import Record
from tcamlab.testbed.check.savings import savings


def explain(record: Record) -> tuple[list[Finding], list[str]]:
    """Return a record's findings, and warnings about what could not be checked."""
    try:
        dropped, warnings = list(punt_drops(record)), list(other_refusals(record))
        punts = array("d", (event["t"] for event in record.each("punt")))
        found = [*dropped, *refusals(record), *savings(record, punts)]
        if (network := record.first("network")) and record.first("flow"):
            try:
                found += run_virtual(
                    PathChecker(record, network, {f.switch for f in dropped}).findings()
                )
            except RpcError as error:
                warnings.append(f"black holes and loops were not looked for: {error.message}")
        else:
            warnings.append(
                "black holes and loops were not looked for: that needs a scenario's flows"
            )
    except (LookupError, TypeError, ValueError, AttributeError, ZeroDivisionError) as error:
        raise TcamlabError(f"the record in {record.folder} is damaged: {error!r}") from None
    return found, warnings
