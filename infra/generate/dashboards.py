"""The three Grafana dashboards.

An application's series move between coordinators, so every query sums or takes the largest over instances.
"""

from grafana_foundation_sdk.builders.dashboard import DashboardLink
from grafana_foundation_sdk.models.dashboard import Dashboard, DynamicConfigValue

from infra.generate import panels
from infra.generate.panels import HISTORY, board, figure, grid, label_variable, modes, trend

ALL = 'job="$job"'
ONE = 'job="$job", application="$application"'


def now(metric: str, where: str, by: str) -> str:
    return f"max by ({by}) (plantwide_{metric}{{{where}}})"


def rate(metric: str, where: str, by: str) -> str:
    return f"sum by ({by}) (rate(plantwide_{metric}{{{where}}}[$__rate_interval]))"


def total(metric: str, where: str, by: str) -> str:
    """Over the dashboard's time range."""
    return f"sum by ({by}) (increase(plantwide_{metric}{{{where}}}[$__range]))"


def quantile(level: float, metric: str, where: str, by: str) -> str:
    return f"histogram_quantile({level}, {rate(f'{metric}_seconds_bucket', where, f'le, {by}')})"


def _share(metric: str, where: str, by: str) -> str:
    """Per cent of the plant's time."""
    whole = total("plant_seconds_total", where, "application")
    return f"100 * {total(metric, where, by)} / on (application) group_left () {whole}"


def _cycle_age(where: str) -> str:
    last = f"plantwide_last_cycle_timestamp_seconds{{{where}}}"
    return f"min by (application) (timestamp({last}) - {last})"


def _tags(where: str) -> dict[str, str]:
    by = "application, tag, kind"
    columns = {key.title(): now(f"tag_{key}", where, by) for key in ("value", "target", "setpoint", "low", "high")}
    return columns | {
        "Command": now("tag_command", where, by),
        "Read-back": now("tag_read_back", where, by),
        "On": now("tag_enabled", where, by),
        "Bad": now("tag_bad", where, by),
        "At a limit, %": _share("tag_at_limit_seconds_total", where, by),
    }


def _alarms(where: str) -> panels.Panel:
    by = "application, kind, subject"
    in_force = f"{now('alarm', where, by)} or {now('condition', where, by)} == 1"
    return grid("Alarms", "Those in force. The console's Events page has their past.", {"In force": in_force}, height=6)


def overview() -> Dashboard:
    by = "application"
    in_control = now("mode", f'{ALL}, mode="control"', by)
    link = DashboardLink("Open").url(
        "/d/plantwide-controller?var-application=${__data.fields.application}&${job:queryparam}&${__url_time_range}"
    )
    applications = grid(
        "Applications",
        "Shares and counts are over the time range. A name opens the application's own dashboard.",
        {
            "In control, %": _share("control_seconds_total", ALL, by),
            "Since the last cycle, s": _cycle_age(ALL),
            "Failed cycles": f"round({total('cycles_failed_total', ALL, by)})",
            "Drops to standby": f"round({total('sheds_total', ALL, by)})",
        },
        height=6,
    ).override_by_name(by, [DynamicConfigValue(id_val="links", value=[link.build()])])
    rows: dict[str, list[panels.Panel]] = {
        "Now": [
            figure("Applications", "Deployed.", f"count({now('shed', ALL, by)})"),
            figure("In control", "At their latest cycle.", f"sum({in_control})"),
            figure("Dropped out", "Waiting for an operator.", f"sum({now('shed', ALL, by)})", above=1),
            figure("Bad signals", "Tags with no good reading.", f"sum({now('tag_bad', ALL, f'{by}, tag')})", above=1),
            figure("Tags off", "Switched off.", f"sum(1 - {now('tag_enabled', ALL, f'{by}, tag')})"),
            figure(
                "Alerts",
                "Firing now. The runbooks say what to do.",
                f'count(ALERTS{{{ALL}, alertstate="firing"}}) or 0 * max(up{{{ALL}}})',
                above=1,
            ),
            modes(ALL),
            applications,
            _alarms(ALL),
        ],
        "Tags": [grid("Every tag", "In each tag's own unit.", _tags(ALL), height=12)],
    }
    return board("overview", "Plant overview", [], rows)


def _tag_trends(variable: str, stepped: bool) -> panels.Panel:
    values = f"""
        SELECT recorded_at AS time, value, target FROM history
        WHERE application = ${{application:sqlstring}} AND tag = ${{{variable}:sqlstring}}
        AND $__timeFilter(recorded_at) ORDER BY 1
    """
    where = f'{ONE}, tag=~"${variable}"'
    limits = " or ".join(
        f'label_replace({now(f"tag_{line}", where, "tag")}, "line", "{line}", "", "")'
        for line in ("setpoint", "low", "high")
    )
    about = "The value and the target of every cycle. The dashed setpoint and limits are sampled at each scrape."
    return panels.tag_trend(variable, about, values, limits, stepped)


def controller() -> Dashboard:
    variables = [
        panels.source_variable(HISTORY, "History"),
        label_variable("application", "Application", f"plantwide_requested_mode{{{ALL}}}", "application"),
        label_variable("cv", "CVs", f'plantwide_tag_enabled{{{ONE}, kind="cv"}}', "tag", many=True),
        label_variable("input", "MVs and DVs", f'plantwide_tag_enabled{{{ONE}, kind!="cv"}}', "tag", many=True),
    ]
    chosen = f'{ONE}, tag=~"$cv"'
    squares, samples = (rate(f"tag_squared_prediction_error_{part}", chosen, "tag") for part in ("sum", "count"))
    changes = """
        SELECT at AS time, actor, action, subject, before::text, after::text FROM audit
        WHERE application = ${application:sqlstring} AND at <= $__timeTo() ORDER BY id DESC LIMIT 200
    """
    rows: dict[str, list[panels.Panel]] = {
        "State": [modes(ONE), _alarms(ONE), grid("Tags", "In each tag's own unit.", _tags(ONE))],
        "Controlled variables": [_tag_trends("cv", stepped=False)],
        "Manipulated and disturbance variables": [_tag_trends("input", stepped=True)],
        "Models": [
            trend(
                "Prediction error",
                "Each reading less its prediction from one cycle before, in the CV's unit.",
                "none",
                {"{{tag}}": now("tag_prediction_error", chosen, "tag")},
                width=12,
            ),
            trend(
                "Prediction error, RMS",
                "Over every cycle. A lasting rise means that the plant has left its model.",
                "none",
                {"{{tag}}": f"sqrt({squares} / {samples})"},
                width=12,
            ),
        ],
        "Solvers": [
            trend(
                "Outcomes",
                "Each controller's cycles a minute, by the status that it returned.",
                "none",
                {"{{controller}}: {{status}}": f"60 * {rate('solver_outcomes_total', ONE, 'controller, status')}"},
            ),
            trend(
                "Cycle time",
                "From readings to moves.",
                "s",
                {
                    name: quantile(level, "cycle_duration", ONE, "job")
                    for name, level in (("median", 0.5), ("p99", 0.99))
                },
            ),
            trend(
                "Stage time, p99",
                "A block's round trip, with its time in the queue.",
                "s",
                {"{{stage}}": quantile(0.99, "stage_duration", ONE, "stage")},
            ),
        ],
        "Changes": [panels.sql_grid("Audit trail", "The latest 200 changes up to the end of the time range.", changes)],
    }
    return board("controller", "Controller", variables, rows)


def platform() -> Dashboard:
    def per_minute(title: str, about: str, metric: str, by: str) -> panels.Panel:
        return trend(f"{title} a minute", about, "none", {f"{{{{{by}}}}}": f"60 * {rate(metric, ALL, by)}"})

    def slowest(title: str, about: str, metric: str, by: str) -> panels.Panel:
        return trend(f"{title}, p99", about, "s", {f"{{{{{by}}}}}": quantile(0.99, metric, ALL, by)})

    def count(metric: str) -> str:
        return f"round({total(metric, ALL, 'job')})"

    instances, ranged = now("service_instances", ALL, "kind"), "Over the time range."
    lag, backlog = (now(f"historian_{name}", ALL, "job") for name in ("lag_seconds", "backlog_records"))
    busy = rate("bus_request_duration_seconds_sum", ALL, "service, instance")
    cpu = f"sum by (service) (rate(process_cpu_seconds_total{{{ALL}}}[$__rate_interval]))"
    rows: dict[str, list[panels.Panel]] = {
        "Now": [
            figure("Services down", "With no instance ready.", f"sum({instances} == bool 0)", above=1),
            figure("Historian lag", "The age of the oldest record in Redis.", lag, "s", above=60),
            figure("Missed deadlines", ranged, count("deadlines_missed_total"), above=1),
            figure("Skipped cycles", ranged, count("cycles_skipped_total"), above=1),
            figure("Failed cycles", ranged, count("cycles_failed_total"), above=1),
            figure("Records set aside", ranged, count("historian_records_unreadable_total"), above=1),
        ],
        "Cycles": [
            per_minute("Cycles", "Of all applications.", "cycles_total", "mode"),
            slowest("Cycle time", "From readings to moves.", "cycle_duration", "application"),
            per_minute("Missed deadlines", "Blocks that did not answer in time.", "deadlines_missed_total", "stage"),
        ],
        "Workers": [
            trend("Instances", "Ready for work.", "none", {"{{kind}}": instances}),
            trend(
                "Queues",
                "Requests waiting or being served.",
                "none",
                {"{{queue}}": now("queue_requests", ALL, "queue")},
            ),
            trend(
                "Busy",
                "The share of its time in which a replica serves requests. Add replicas well before 100 %.",
                "percentunit",
                {"{{service}}": f"avg by (service) ({busy})"},
            ),
        ],
        "History": [
            trend("Historian lag", "The age of the oldest record in Redis.", "s", {"lag": lag}),
            trend("Backlog", "Records not yet in the database.", "none", {"records": backlog}),
            per_minute("Records stored", "In the database.", "historian_records_stored_total", "service"),
        ],
        "API": [
            per_minute("Requests", "With those of health checks.", "http_requests_total", "status"),
            slowest("Time to answer", "For each route.", "http_request_duration", "route"),
            per_minute("Dropped requests", "Expired before they were served.", "bus_requests_dropped_total", "service"),
        ],
        "Processes": [
            trend("CPU", "In cores, for all replicas.", "none", {"{{service}}": cpu}, width=12),
            trend(
                "Memory",
                "Resident, of the largest replica.",
                "bytes",
                {"{{service}}": f"max by (service) (process_resident_memory_bytes{{{ALL}}})"},
                width=12,
            ),
        ],
    }
    return board("platform", "Platform health", [], rows)


def every() -> dict[str, Dashboard]:
    return {build.__name__: build() for build in (overview, controller, platform)}
