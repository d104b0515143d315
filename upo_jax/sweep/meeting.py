"""How the hosts agree on the work in a folder, and part when it is done."""

import json
from collections.abc import Callable
from dataclasses import replace

from upo_jax.backend import devices, sharing
from upo_jax.errors import InputError
from upo_jax.sweep import waiting
from upo_jax.sweep.folder import Folder
from upo_jax.sweep.manifest import Manifest
from upo_jax.sweep.team import Team
from upo_jax.systems.base import System


@devices.own_settings()
def agree(
    team: Team,
    folder: Folder,
    manifest: Manifest,
    system: System,
    periods: list[int] | None,
    lacking: Callable[[Manifest], list[int]],
) -> tuple[Manifest, list[int] | None]:
    """Lock the folder on every host. Return their one manifest, and the periods or blocks that are left to search.

    A host that was killed and started again finds the others' notes as they were, and so goes the same way. If they
    have gone on to a later sweep, it locks nothing, and is given None.
    """
    if team.is_over():
        return manifest if periods else folder.manifest() or manifest, None
    asked = manifest.settings(), periods, manifest.count, manifest.effort, manifest.provenance.version
    alike = len(set(team.gathered(sharing.digest(*asked)))) == 1
    team.together(lambda: None if alike else _refuse_unlike_hosts())
    # By duration, each host has judged the periods by its own survey. And a host with a GPU would have larger blocks.
    own = json.dumps([manifest.periods, manifest.scan and manifest.scan["block"]])
    judged, blocks = zip(*map(json.loads, team.gathered(own)))
    manifest = replace(
        manifest, periods=max(judged, key=len), scan=manifest.scan and manifest.scan | {"block": blocks[0]}
    )
    team.together(lambda: folder.claim(manifest, system) if team.host == 0 else None)
    team.together(lambda: folder.enter(team.host, manifest, system) if team.host > 0 else None)
    left = team.gathered(json.dumps(team.together(lambda: lacking(manifest))))
    return manifest, sorted({number for numbers in left for number in json.loads(numbers)})


def part(team: Team, folder: Folder) -> None:
    """Wait for the others, which may still be storing their last rounds, and need host 0's board until then."""
    if team.host == 0:
        team.end()
    others = set(range(team.size)) - {team.host}
    for _ in waiting.tries():
        if not (others := set(filter(folder.locks.held, others))):
            break


def _refuse_unlike_hosts() -> None:
    raise InputError("The hosts differ in their arguments or their version of upo-jax. Run the same on each.")
