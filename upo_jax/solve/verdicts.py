"""Why closed candidates may give no orbit. Each is also a way in which a period's search can end."""

NOT_ISOLATED = "not isolated"
TOO_THIN = "too thin to resolve"
IN_DOUBT = "in doubt"
SINGULAR = "singular"
