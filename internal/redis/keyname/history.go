package keyname

import "strconv"

// History returns the key of a namespace's history of purges, which is also the
// channel on which additions to it are published.
func History(namespace string) string { return Namespace(namespace) + "history" }

// AuditFindings returns the key of the stale entries that audits have found.
func AuditFindings(namespace string) string { return Namespace(namespace) + "audit:findings" }

// AuditCounts returns the key that counts what audits checked in the period
// that starts at a Unix time.
func AuditCounts(namespace string, start int64) string {
	return Namespace(namespace) + "audit:counts1:" + strconv.FormatInt(start, 10)
}

// Activity returns the key that counts what caches did in the period that starts
// at a Unix time.
func Activity(namespace string, start int64) string {
	return Namespace(namespace) + "activity1:" + strconv.FormatInt(start, 10)
}
