#!/usr/bin/env bash
# A fault campaign for a CI job. docs/how-to/gate.md explains it.
#   campaign.sh DESIGN.npz PLANT.toml RESULTS SCENARIO.toml...
# Each scenario is appended to the plant file, and states its needs in lines that start with "# require: ".
# PACE replaces --lockstep, as in PACE="--speed 1". It exits with 1 unless every scenario meets its needs.
set -euo pipefail
design=$1 plant=$2 results=$3
shift 3
mkdir "$results"
sockets=$(mktemp -d) controller= status=0
wire=(--samples "ipc://$sockets/samples" --commands "ipc://$sockets/commands")
trap '[ -z "$controller" ] || kill "$controller"; rm -rf "$sockets"' EXIT

for scenario; do
    out=$results/$(basename "$scenario" .toml)
    echo "== $scenario"
    { cat "$plant"; echo; cat "$scenario"; } >"$out.toml"

    XDG_STATE_HOME=$out.state msmpc run "$design" --log "$out.jsonl" "${wire[@]}" >"$out.txt" 2>&1 &
    controller=$!
    until grep -qs ^ready "$out.txt"; do
        kill -0 "$controller" 2>/dev/null || { controller=; cat "$out.txt"; exit 1; }
        sleep 0.1
    done
    # In lockstep, a plant would wait for ever for a controller that has died.
    timeout "${TIMEOUT:-600}" msmpc plant "$out.toml" --steps "${STEPS:-600}" --timing "$out.timing.csv" \
        ${PACE:---lockstep} "${wire[@]}" || status=1
    kill "$controller" && wait "$controller" || status=1
    controller=

    needs=()
    while IFS= read -r need; do needs+=(--require "$need"); done < <(sed -n 's/^# require: //p' "$out.toml")
    msmpc report "$out.jsonl" --timing "$out.timing.csv" "${needs[@]}" --junit "$out.xml" -o "$out.html" || status=1
done
exit $status
