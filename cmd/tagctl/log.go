package main

import (
	"context"
	"fmt"
	"log/slog"
	"regexp"
	"strings"

	"github.com/tagevict/tagevict/internal/text/display"
)

// credentials matches the user and password of a URL in a library's message.
var credentials = regexp.MustCompile(`(://[^\s:/@]*:)\S*@`)

// warnf writes one line to stderr, with control characters escaped and without the
// password of a URL.
func (a *app) warnf(format string, args ...any) {
	text := credentials.ReplaceAllString(fmt.Sprintf(format, args...), "$1***@")
	fmt.Fprintln(a.stderr, "tagctl:", display.Line(text))
}

// warn reports an error that does not fail the command. It does nothing for nil.
func (a *app) warn(err error) {
	if err != nil {
		a.warnf("%v", err)
	}
}

// logger returns a logger that writes the library's warnings and errors as warnf does.
func (a *app) logger() *slog.Logger { return slog.New(logHandler{app: a}) }

type logHandler struct {
	app   *app
	attrs string
}

func (logHandler) Enabled(_ context.Context, level slog.Level) bool { return level >= slog.LevelWarn }

func (h logHandler) Handle(_ context.Context, record slog.Record) error {
	for attr := range record.Attrs {
		h.attrs += "; " + attr.String()
	}
	h.app.warnf("%s%s", strings.TrimPrefix(record.Message, "tagevict: "), h.attrs)
	return nil
}

func (h logHandler) WithAttrs(attrs []slog.Attr) slog.Handler {
	for _, attr := range attrs {
		h.attrs += "; " + attr.String()
	}
	return h
}

func (h logHandler) WithGroup(string) slog.Handler { return h }
