package purge

// Options returns what the Purger was made with, for a caller that keeps each
// stage's progress itself, as the outbox's relay does. The stages must not be
// changed.
func (p *Purger) Options() Options { return p.options }
