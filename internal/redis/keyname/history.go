package keyname

// History returns the key of a namespace's history of purges, which is also the
// channel on which additions to it are published.
func History(namespace string) string { return Namespace(namespace) + "history" }

// AuditFindings returns the key of the stale entries that audits have found.
func AuditFindings(namespace string) string { return Namespace(namespace) + "audit:findings" }

// AuditCounts returns the key of the counts of the hits that audits have checked.
func AuditCounts(namespace string) string { return Namespace(namespace) + "audit:counts" }
