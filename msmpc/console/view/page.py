"""All that the page shows of one loop, other than its trends and its explanation."""

from typing import Any

from controller.daemon.operator.messages import DaemonStatus
from msmpc.console.trends.chart import Trends
from msmpc.console.view.notices import is_broken
from msmpc.console.view.signals import signal_rows
from msmpc.operating.lines import limit_name


def loop_view(status: DaemonStatus, trends: Trends) -> dict[str, Any]:
    last = status.last
    return {
        "design": status.design,
        "identity": [status.controller, status.fingerprint],
        "period": status.period_s,
        "horizon": max((len(plan) + 1 for plan in status.planned.values() if plan), default=0),
        "k": last and last.k,
        "t": last and last.t,
        "now": (extent := trends.extent) and extent[1] * status.period_s,  # on the axis of the trends
        "mode": status.mode,
        "mode_source": status.mode_source,
        "shutdown": status.shutdown,
        "signals": signal_rows(status, trends),
        "parameters": [{"name": name, "value": p.value, "source": p.source} for name, p in status.parameters.items()],
        "limits": [
            {
                "name": limit_name(limit),
                "allowed": 1 - limit.probability,
                "violated": limit.violated / limit.read if limit.read else None,
                "lately": limit.violated_lately / limit.read_lately if limit.read_lately else None,
                "active": limit.active,
                "broken": is_broken(limit),
            }
            for limit in status.limits
        ],
        "changes": status.changes,
        "adaptation": status.adaptation,
        "timing": {
            "steps": status.steps,
            "missed": status.missed,
            "budget": status.budget_s,
            "latency": status.latency_s,
            "histogram": status.histogram,
            "slowest": status.slowest,
            "dropped": status.dropped,
        },
    }
