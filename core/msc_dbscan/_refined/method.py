"""The `refined` method: which few slices stand out together?

The steps are those of docs/refined.md. A block that is found is masked, not subtracted, so that no
error of its fit can come back as a ghost, and the background is fitted again without it.
"""

from msc_dbscan._evidence.block_search import Effort, search
from msc_dbscan._evidence.blocks import MOST_BLOCKS, Finding
from msc_dbscan._evidence.outcome import Outcome
from msc_dbscan._evidence.survey import survey
from msc_dbscan._prepare.prepared import Prepared
from msc_dbscan._refined.membership import completed, independent
from msc_dbscan._refined.models import model_of
from msc_dbscan._refined.report import report

_MOST_ROUNDS = 12


def run_refined(prepared: Prepared) -> Outcome:
    progress = prepared.values.progress

    # Step 1: survey. Leave out the constant slices, and tell events from measurements.
    progress.begin("scores", 0.1, passes=3)
    seen = survey(prepared.values)
    if not all(map(len, seen.live)):
        return report(prepared, seen, None, [], finished=True)
    model = model_of(prepared, seen)

    found: list[Finding] = []
    for rounds_left in range(_MOST_ROUNDS, -1, -1):
        progress.begin("search", 0.55, passes=25)

        # Step 2: background. Fit it to the cells outside the blocks found so far.
        rest = model.outside([finding.block for finding in found])

        # Steps 3 and 4: search what it leaves, and test the blocks that turn up.
        passed = search(rest, _effort(prepared.values.stored_cells))
        if not passed or not rounds_left or len(found) == MOST_BLOCKS:
            break

        # Step 5: mask those that do not depend on each other, and repeat.
        found += independent(passed)[: MOST_BLOCKS - len(found)]

    # Step 6: complete. Join the pieces of one block, and add its faint members.
    progress.begin("significance", 0.5, passes=8)
    found = completed(found, model, rest)
    return report(prepared, seen, model, found, finished=not passed)


def _effort(cells: int) -> Effort:
    """Starts and sweeps are nearly free on a small tensor, and the main cost on a large one."""
    if cells <= 1 << 21:
        return Effort(starts=48, shrinkage=(0.1, 0.2, 0.3, 0.4, 0.4), sweeps=4)
    if cells <= 1 << 24:
        return Effort(starts=24, shrinkage=(0.1, 0.25, 0.4), sweeps=4)
    return Effort(starts=8, shrinkage=(0.3,), sweeps=2)
