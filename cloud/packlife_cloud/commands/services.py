"""The commands that keep running."""

import logging
from functools import partial
from typing import Annotated

import typer

from packlife_cloud import worker
from packlife_cloud.commands.options import HomeOption, HttpPortOption, MqttPortOption
from packlife_cloud.crew import running
from packlife_cloud.home import BROKER_URL, Home
from packlife_cloud.ingest.service import Ingestor
from packlife_cloud.loopback import HOST, listen
from packlife_cloud.store import queue
from packlife_cloud.store.database import connect
from packlife_shared.command import stop_on_signal
from packlife_shared.errors import InputError

log = logging.getLogger(__name__)


def serve(
    home: HomeOption = None, mqtt_port: MqttPortOption = None, http_port: HttpPortOption = 8080
) -> None:
    """Run ingest, analysis and the fleet pages."""
    from packlife_cloud import web  # late: matplotlib would slow every other command's start

    fleet, stop = Home(home), stop_on_signal()
    with (
        listen(http_port, "--http-port") as listener,
        fleet.database_url() as url,
        fleet.broker(mqtt_port) as broker,
    ):
        ingestor = Ingestor(url, broker, fleet.broker_ca_file())
        pages = partial(web.run_web, web.make_app(url, lambda: ingestor.is_ready), listener)
        with running(stop, ingestor.run, partial(worker.run_worker, url), pages):
            log.info("fleet pages at http://%s:%d/", HOST, listener.getsockname()[1])
            stop.wait()


def ingest(
    home: HomeOption = None,
    mqtt_port: MqttPortOption = None,
    share: Annotated[
        str | None,
        typer.Option(metavar="GROUP", help="Split the messages with this group's other ingestors."),
    ] = None,
) -> None:
    """Store what agents send, and acknowledge it."""
    fleet, stop = Home(home), stop_on_signal()
    if share and not fleet.external_broker():
        raise InputError(f"the embedded broker has no shared subscriptions; set {BROKER_URL}")
    with fleet.database_url() as url, fleet.broker(mqtt_port) as broker:
        Ingestor(url, broker, fleet.broker_ca_file(), share).run(stop)


def analyze(
    home: HomeOption = None,
    once: Annotated[bool, typer.Option("--once", help="Catch up, then exit.")] = False,
    again: Annotated[
        bool, typer.Option("--all", help="Recompute every day, changed or not.")
    ] = False,
) -> None:
    """Analyse the packs whose data has changed."""
    with Home(home).database_url() as url:
        with connect(url) as connection:
            if again:
                queue.mark_all_days(connection)
            if once:
                print(f"Packs analysed: {worker.analyse_once(connection)}")
                return
        worker.run_worker(url, stop_on_signal())
