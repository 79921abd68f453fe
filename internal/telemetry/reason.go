package telemetry

import "context"

type reasonKey struct{}

// WithReason returns a context that says why its invalidations are made.
func WithReason(ctx context.Context, text string) context.Context {
	return context.WithValue(ctx, reasonKey{}, text)
}

// Reason returns the text of the innermost WithReason, or "".
func Reason(ctx context.Context) string {
	text, _ := ctx.Value(reasonKey{}).(string)
	return text
}
