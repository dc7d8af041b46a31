"""Checks of the Pi itself."""

import os
import shutil
import tempfile
from datetime import UTC, datetime
from pathlib import Path

from packlife_edge.annunciator import Alerts
from packlife_edge.installing.findings import Finding, fail, ok, warn
from packlife_edge.snapshot import Snapshot

_SETTLED_S = 10.0
_MOST_CLOCK_ERROR_S = 120.0
_EARLIEST = datetime(2026, 12, 1, tzinfo=UTC)
"""This program is younger than that."""
_LEAST_FREE_MB, _COMFORTABLE_FREE_MB = 100, 1000
_SET_CLOCK = "Connect the Pi to the internet and run `sudo timedatectl set-ntp true`."
_JOURNAL = "Read `journalctl -u packlife-edge`."


def check_agent(seen: Snapshot | None) -> Finding:
    if seen is None:
        return warn(
            "it is not running", "When all else is ok: `sudo systemctl start packlife-edge`."
        )
    if seen.disk_is_failing:
        return fail(
            "it cannot write its outbox", f"Free some space or replace the card. {_JOURNAL}"
        )
    if seen.up_s < _SETTLED_S:
        return warn("it has only just started", f"Try again. If this stays, it crashes. {_JOURNAL}")
    return ok(f"version {seen.version} is running, with {seen.backlog} records waiting")


def check_clock(now: datetime, *, is_synchronised: bool, error_s: float | None) -> Finding:
    shown = f"{now:%Y-%m-%d %H:%M} UTC"
    if now < _EARLIEST:
        return fail(f"it says {shown}, which cannot be", _SET_CLOCK)
    if error_s is not None and abs(error_s) > _MOST_CLOCK_ERROR_S:
        side = "ahead of" if error_s > 0 else "behind"
        advice = "Have the operator check the server's clock." if is_synchronised else _SET_CLOCK
        return fail(f"it is {abs(error_s) / 60:.0f} minutes {side} the server", advice)
    if error_s is None and not is_synchronised:
        return warn(f"nothing confirms {shown}; records are dated once something does", _SET_CLOCK)
    return ok(f"{shown}, {'set by NTP' if is_synchronised else 'as the server has it'}")


def check_disk(state_dir: Path) -> Finding:
    # Not made here: a folder that root made would be closed to the agent's own user.
    whole = state_dir.absolute()
    folder = next(path for path in (whole, *whole.parents) if path.exists())
    try:
        with tempfile.TemporaryFile(dir=folder, buffering=0) as file:
            file.write(bytes(4096))
            os.fsync(file.fileno())
    except OSError as error:
        advice = "Use sudo, or another --state-dir. A card that has turned read-only is worn out."
        return fail(f"{folder} cannot be written: {error.strerror}", advice)
    free_mb = shutil.disk_usage(folder).free // 1_000_000
    text = f"{free_mb} MB are free for the outbox"
    advice = "Free some space, as with `sudo journalctl --vacuum-size=50M`, or use a larger card."
    if free_mb < _COMFORTABLE_FREE_MB:
        return (fail if free_mb < _LEAST_FREE_MB else warn)(text, advice)
    return ok(text)


def check_alerts(alerts: Alerts) -> Finding:
    if not alerts.are_set:
        return warn("the household would not hear a critical alarm", "Add [alerts] to edge.toml.")
    if alerts.command and not shutil.which(alerts.command[0]):
        return fail(f"{alerts.command[0]!r} cannot be run", "Correct [alerts] command.")
    if alerts.buzzer_line is not None and not Path(alerts.buzzer_chip).exists():
        return fail(f"{alerts.buzzer_chip} is not there", "Correct [alerts] buzzer_chip.")
    return ok("they are set; `packlife-edge alarms --test` sounds them")
