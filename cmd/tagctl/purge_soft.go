package main

import (
	"context"
	"errors"
	"time"

	"github.com/tagevict/tagevict/cmd/tagctl/internal/loadfile"
	"github.com/tagevict/tagevict/internal/limits"
)

// windowFlag is the value of --soft. It is 0 unless the flag was given.
type windowFlag time.Duration

func (f *windowFlag) Type() string { return "duration" }

func (f *windowFlag) String() string {
	if *f == 0 {
		return ""
	}
	return time.Duration(*f).String()
}

func (f *windowFlag) Set(text string) error {
	window, err := loadfile.ParseTTL(text)
	if err != nil || window <= 0 || limits.SoftWindow(window) != nil {
		return errors.New("it must be positive and at most 30 days, with a unit, such as 30s or 1d")
	}
	*f = windowFlag(window)
	return nil
}

// chooseWindow decides whether the purge is soft in Redis. Where entries cannot be
// marked, the store would remove them without a word. That is a hard purge, and
// must be limited, reported and recorded as one.
func (p *purgeJob) chooseWindow(ctx context.Context) {
	if p.soft == 0 {
		return
	}
	if p.stores.CanMark(ctx) {
		p.window = time.Duration(p.soft)
	} else {
		p.warnf("--soft needs SETRANGE, which this user or server lacks, so the purge is a hard one; 'tagctl doctor' has the remedy")
	}
}
