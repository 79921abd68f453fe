# Prometheus alert rules for tagevict. Add this file to `rule_files`, and tune the
# thresholds to your traffic. monitoring.md describes the metrics.
#
# A counter has no series until it first counts, and increase() misses that step.
# So the rules on rare events also fire for a series that has just appeared.
groups:
  - name: tagevict-purges
    rules:
      - alert: TagevictPurgeDropped
        expr: >-
          increase(tagevict_queue_dropped_total[10m]) > 0
          or (tagevict_queue_dropped_total unless last_over_time(tagevict_queue_dropped_total[1h] offset 10m))
        labels: {severity: critical}
        annotations:
          summary: Purges for {{ $labels.target }} were dropped from the retry queue.
          description: The target may serve stale entries. Mend it, then purge or clear it again.

      - alert: TagevictPurgeFailed
        expr: >-
          increase(tagevict_purger_calls_total{status="failed"}[10m]) > 0
          or (tagevict_purger_calls_total{status="failed"} unless last_over_time(tagevict_purger_calls_total{status="failed"}[1h] offset 10m))
        labels: {severity: warning}
        annotations:
          summary: A purge of {{ $labels.target }} failed and was not queued.
          description: It is lost unless its caller, such as the outbox, repeats it. `tagctl history` shows unfinished purges.

      - alert: TagevictRetryQueueStuck
        expr: tagevict_queue_depth > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Purges for {{ $labels.target }} have been waiting for five minutes.
          description: The queue is in memory, so a restart would lose them.

      - alert: TagevictEventsMissed
        expr: >-
          increase(tagevict_events_gaps_total[10m]) > 0
          or (tagevict_events_gaps_total unless last_over_time(tagevict_events_gaps_total[1h] offset 10m))
        labels: {severity: warning}
        annotations:
          summary: A subscriber on {{ $labels.transport }} may have missed purges.
          description: Targets that it cannot clear, such as a CDN, may be stale.

  # Leave this group out if you run no outbox.
  - name: tagevict-outbox
    rules:
      - alert: TagevictOutboxLagging
        expr: tagevict_outbox_oldest_age_seconds > 60
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: A committed change has waited {{ $value }} seconds for its purge.
          description: Run `tagctl pg status`, and read the relay's log.

      - alert: TagevictOutboxRelayDown
        expr: max(tagevict_outbox_up) == 0 or absent(tagevict_outbox_up)
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: No relay is purging the outbox.
          description: Nothing is lost, but caches are stale until one runs.

      - alert: TagevictOutboxTriggersBroken
        expr: tagevict_outbox_broken_tables > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: Changes to some tables are not purged.
          description: '`tagctl pg status` names them. Run `tagctl pg install` again, then purge their tags.'

      - alert: TagevictOutboxTagSetAside
        expr: >-
          increase(tagevict_outbox_set_aside_total[10m]) > 0
          or (tagevict_outbox_set_aside_total unless last_over_time(tagevict_outbox_set_aside_total[1h] offset 10m))
        labels: {severity: warning}
        annotations:
          summary: The outbox held a tag that can never be purged.
          description: The relay's log says why.

  - name: tagevict-caches
    rules:
      - alert: TagevictRedisWentBack
        expr: >-
          increase(tagevict_store_rollbacks_total[10m]) > 0
          or (tagevict_store_rollbacks_total unless last_over_time(tagevict_store_rollbacks_total[1h] offset 10m))
        labels: {severity: warning}
        annotations:
          summary: Redis may have lost purges, as in a restart or a failover.
          description: >-
            What it held now counts as missing, so the database takes more load. Under KeepAfterRollback
            it is served instead, and may be stale. `tagctl history` gives the reason.

      - alert: TagevictStaleEntryFound
        expr: >-
          increase(tagevict_cache_audits_total{result="stale"}[30m]) > 0
          or (tagevict_cache_audits_total{result="stale"} unless last_over_time(tagevict_cache_audits_total{result="stale"}[1h] offset 30m))
        labels: {severity: warning}
        annotations:
          summary: The cache {{ or $labels.name $labels.type }} served a stale value.
          description: A tag or a purge is probably missing. `tagctl audit` names the key.

      - alert: TagevictFillsRefused
        expr: >-
          sum by (job, type, name) (rate(tagevict_cache_refused_fills_total[5m])) > 1
          and sum by (job, type, name) (rate(tagevict_cache_refused_fills_total[5m]))
          > 0.25 * sum by (job, type, name) (rate(tagevict_cache_loads_total[5m]))
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: The cache {{ or $labels.name $labels.type }} cannot keep much of what it loads.
          description: >-
            Nothing is stale, but the database takes the load. A tag is probably purged faster than its
            entries load; `tagctl top` shows which.
