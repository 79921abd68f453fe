package engine

import (
	"context"
	"fmt"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/redis/auditlog"
)

// RecordAudit implements tagevict.AuditLog.
func (e *Engine) RecordAudit(ctx context.Context, report tagevict.AuditReport) error {
	if _, err := e.Writable(); err != nil {
		return fmt.Errorf("record an audit: %w", err)
	}
	return auditlog.Log{Runner: e.run, Namespace: e.config.Namespace}.Add(ctx, report, e.config.Kind == Lazy)
}
