"""`packlife`. Commands only parse, call and print."""

from packlife_cloud.commands import (
    bench,
    dashboards,
    deployment,
    life,
    packs,
    profile,
    results,
    services,
)
from packlife_shared import command

app = command.new_app("Fleet telemetry for household packs made of retired vehicle batteries.")
app.callback()(command.version_callback)
app.command()(deployment.init)
app.command()(deployment.provision)
app.command()(services.serve)
app.command()(services.pages)
app.command()(services.ingest)
app.command()(services.analyze)
app.command()(packs.enroll)
app.command("import")(packs.import_)
app.command()(packs.prices)
app.command()(results.status)
app.command()(results.health)
app.command()(results.report)
app.command()(results.export)
app.command()(results.rejected)
app.command()(deployment.certificates)
app.command()(deployment.renew)
app.command()(deployment.revoke)
app.command()(deployment.prune)
app.command()(deployment.backup)
app.command()(deployment.restore)
app.command()(bench.rainflow)
app.add_typer(profile.app, name="profile")
app.add_typer(life.app, name="life")
app.add_typer(dashboards.app, name="dashboards")
