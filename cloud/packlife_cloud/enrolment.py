"""Registers a pack and writes the bundle that its Pi needs."""

from dataclasses import replace
from pathlib import Path

import tomli_w

from packlife_cloud.deployment import devices
from packlife_cloud.deployment.authority import VALID_DAYS, Authority
from packlife_cloud.files import write_whole
from packlife_cloud.home import Home
from packlife_cloud.store import assessments, packs, queue
from packlife_cloud.store.database import Connection
from packlife_cloud.store.packs import Pack
from packlife_shared.broker import BrokerAddress
from packlife_shared.errors import InputError
from packlife_shared.profiles import is_built_in
from packlife_shared.profiles.writing import to_toml
from packlife_shared.toml_files import load_toml

_DEVICE_HINT = """
# Add the pack's devices below: `packlife-edge detect` on the Pi prints them.
"""


def register(connection: Connection, pack: Pack, *, update: bool = False) -> Pack:
    """Call it inside a transaction. A known pack keeps its layout unless `update` is set."""
    packs.lock_id(connection, pack.pack_id)
    known = packs.find(connection, pack.pack_id)
    if known is not None:
        if known.layout != pack.layout:
            if not update:
                was, now = known.layout.describe(), pack.layout.describe()
                raise InputError(
                    f"{pack.pack_id} is enrolled as {was}, "
                    f"{'with other profile values' if was == now else f'not {now}'}; "
                    "give that layout, or change it with `packlife enroll --update`"
                )
            queue.mark_all_days(connection, pack.pack_id)
        if pack.need not in (None, known.need):
            assessments.start_over(connection, pack.pack_id)
        pack = replace(
            known,
            need=pack.need or known.need,
            layout=pack.layout,
            site=pack.site or known.site,
            time_zone=pack.time_zone or known.time_zone,
        )
    packs.save(connection, pack)
    return pack


def write_bundle(
    connection: Connection,
    home: Home,
    pack: Pack,
    folder: Path,
    broker_url: str,
    valid_days: int = VALID_DAYS,
) -> Path:
    """Returns the path of `edge.toml`. Devices and settings that an installer added there stay."""
    path, layout = folder / "edge.toml", pack.layout
    config = load_toml(path) if path.is_file() else {}
    owner = config["pack"].get("id") if isinstance(config.get("pack"), dict) else None
    if owner not in (None, pack.pack_id):
        raise InputError(f"{path} belongs to pack {owner}; choose another --out")
    profile = layout.profile.name
    if not is_built_in(layout.profile):
        profile = "profile.toml"
        write_whole(folder / profile, to_toml(layout.profile))
    broker = {"url": broker_url}
    address, ca_file = BrokerAddress.parse(broker_url), home.broker_ca_file()
    if (
        address.tls
        and not address.username
        and (authority := Authority.find(home.authority_folder))
    ):
        devices.equip(connection, authority, pack.pack_id, folder, valid_days)
        broker |= {"cert_file": devices.CERT_FILE, "key_file": devices.KEY_FILE}
        ca_file = ca_file or home.authority_folder / "ca.pem"
    if address.tls and ca_file:
        broker["ca_file"] = "ca.pem"
        write_whole(folder / "ca.pem", ca_file.read_text())
    wanted = config | {
        "format": 1,
        "pack": {
            "id": pack.pack_id,
            "profile": profile,
            "series": layout.series,
            "strings": layout.strings,
            "capacity_ah": layout.capacity_ah,
        },
        "broker": broker,
    }
    if pack.need:
        wanted["household"] = config.get("household", {}) | {"essential_load_w": pack.need.load_w}
    if wanted != config:
        hint = "" if "devices" in wanted else _DEVICE_HINT
        write_whole(path, tomli_w.dumps(wanted) + hint, mode=0o600)  # the URL may hold a password
    return path
