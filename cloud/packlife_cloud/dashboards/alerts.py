"""The alert rules."""

from packlife_cloud.dashboards.model import Alert
from packlife_cloud.deployment.authority import WARN_DAYS
from packlife_cloud.language import Phrase

ALERTS = (
    Alert(
        "safety",
        Phrase("Safety alarm", "Alarma de seguridad"),
        Phrase(
            "{pack_id} in {site}: {alarm}. Call the household.",
            "{pack_id} en {site}: {alarm}. Llame al hogar.",
        ),
        "SELECT now() AS time, pack_id, site, alarm, 1 AS value FROM grafana.dangers",
        "critical",
        "0s",
    ),
    # It waits longer than the next, so that an outage shows as a site before any of its homes do.
    Alert(
        "silent-pack",
        Phrase("Silent pack", "Batería en silencio"),
        Phrase(
            "Nothing has come from {pack_id} in {site}.", "No llega nada de {pack_id} en {site}."
        ),
        """
        SELECT now() AS time, pack_id, site, 1 AS value
        FROM grafana.packs AS p JOIN grafana.sites USING (site) WHERE p.silent AND NOT is_out""",
        "warning",
        "2h",
    ),
    Alert(
        "silent-site",
        Phrase("Site out", "Sitio sin conexión"),
        Phrase("Many packs in {site} are silent.", "Muchas baterías de {site} están en silencio."),
        "SELECT now() AS time, site, 'all' AS homes, silent AS value FROM grafana.sites "
        "WHERE is_out",
        "warning",
        "10m",
    ),
    Alert(
        "advice",
        Phrase("New recommendation", "Nueva recomendación"),
        Phrase("{pack_id} in {site}: {action}", "{pack_id} en {site}: {action}"),
        """
        SELECT now() AS time, pack_id, site, action_{lang} AS action, 1 AS value
        FROM grafana.packs JOIN grafana.advice AS a USING (pack_id, since, recommendation)
        WHERE withdrawn_at IS NULL AND issued_at > now() - interval '20 hours'
          AND recommendation NOT IN ('keep', 'unknown')""",
        "info",
        "1h",
    ),
    Alert(
        "certificate",
        Phrase("Certificate ends soon", "Certificado por vencer"),
        Phrase("Renew that of {pack_id} by {ends}.", "Renueve el de {pack_id} antes del {ends}."),
        f"""
        SELECT now() AS time, pack_id, ends_at::date::text AS ends, 1 AS value
        FROM grafana.certificates WHERE ends_at < now() + interval '{WARN_DAYS} days'""",
        "warning",
        "0s",
    ),
)
