from promsync.cli.options import DEFAULT_CONFIG, ConfigPath, JobNames, pretty_json
from promsync.errors import InputError


def jwks(jobs: JobNames = None, config: ConfigPath = DEFAULT_CONFIG) -> None:
    """Print the public keys to register with a SMART server."""
    from promsync.config.model import SmartAuth, load_config
    from promsync.jobs.connect import signing_key

    settings, keys = load_config(config), {}
    for name in settings.select(jobs):
        job = settings.jobs[name]
        for place, server in [("source", job.source), *((f"sinks[{n}]", sink) for n, sink in enumerate(job.sinks, 1))]:
            if isinstance(auth := getattr(server, "auth", None), SmartAuth):
                jwk = signing_key(auth, f"jobs.{name}.{place}").jwk
                keys[jwk["kid"]] = jwk
    if not keys:
        raise InputError(f'{config} has no auth of type "smart", so there is no key to print')
    print(pretty_json({"keys": list(keys.values())}), end="")
