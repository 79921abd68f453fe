package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"sync"
	"unicode"

	"github.com/spf13/cobra"

	"github.com/tagevict/tagevict/internal/limits"
	"github.com/tagevict/tagevict/internal/store"
	"github.com/tagevict/tagevict/internal/text/textfile"
	"github.com/tagevict/tagevict/purge"
	"github.com/tagevict/tagevict/purge/cdn"
)

const maxTokenFile = 16 << 10

var cdnKinds = map[string]struct {
	open        func(string, cdn.Options) (*cdn.Target, error)
	vendorToken string // the variable of the vendor's own tools, if a token is required
}{
	"varnish":    {cdn.NewVarnish, ""},
	"fastly":     {cdn.NewFastly, "FASTLY_API_TOKEN"},
	"cloudflare": {cdn.NewCloudflare, "CLOUDFLARE_API_TOKEN"},
}

func cdnFlag(cmd *cobra.Command) *[]string {
	return cmd.Flags().StringArray("cdn", nil,
		"then purge this `CDN`: varnish=URL, fastly=SERVICE, cloudflare=ZONE or none; repeatable (default $TAGCTL_CDN)")
}

// cdnStage returns a route for each CDN of --cdn. It contacts none.
func (a *app) cdnStage(specs []string) (purge.Stage, error) {
	source := "--cdn"
	if len(specs) == 0 {
		source = "TAGCTL_CDN"
		specs = strings.FieldsFunc(a.getenv(source), func(r rune) bool { return r == ',' || unicode.IsSpace(r) })
	}
	if specs = limits.Distinct(specs); len(specs) == 1 && specs[0] == "none" {
		return nil, nil
	}
	var stage purge.Stage
	seen := map[string]int{}
	for _, spec := range specs {
		target, err := a.openCDN(spec)
		if err != nil {
			return nil, usagef("%s: %w", source, err)
		}
		name := target.String()
		if seen[name]++; seen[name] > 1 { // two paths of one host
			name += " #" + strconv.Itoa(seen[name])
		}
		stage = append(stage, purge.Route{Name: name, Target: target})
	}
	return stage, nil
}

func (a *app) openCDN(spec string) (_ *cdn.Target, err error) {
	name, address, _ := strings.Cut(spec, "=")
	kind, known := cdnKinds[name]
	if !known || address == "" {
		return nil, errors.New("a CDN is varnish=URL, fastly=SERVICE or cloudflare=ZONE; none stands alone")
	}
	prefix := "TAGCTL_" + strings.ToUpper(name) + "_"
	options := cdn.Options{Token: a.getenv(prefix + "TOKEN"), Endpoint: a.getenv(prefix + "ENDPOINT"), Logger: a.logger()}
	if path := a.getenv(prefix + "TOKEN_FILE"); path != "" {
		text, err := textfile.ReadFile(path, maxTokenFile)
		if options.Token = strings.TrimSpace(string(text)); err != nil || options.Token == "" {
			return nil, fmt.Errorf("%sTOKEN_FILE: %w", prefix, cmp.Or(err, errors.New("the file is empty")))
		}
	}
	if kind.vendorToken != "" {
		if options.Token = cmp.Or(options.Token, a.getenv(kind.vendorToken)); options.Token == "" {
			return nil, fmt.Errorf("%s needs a token in %[2]sTOKEN, or its file in %[2]sTOKEN_FILE", name, prefix)
		}
	}
	options.Token = strings.TrimSpace(options.Token)
	if text := a.getenv(prefix + "RATE"); text != "" {
		if options.Rate, err = strconv.ParseFloat(text, 64); err != nil {
			return nil, fmt.Errorf("%sRATE must be a number of calls a second, got %s", prefix, limits.Quote(text))
		}
	}
	return kind.open(address, options)
}

func routeNames(stage purge.Stage) (names []string) {
	for _, route := range stage {
		names = append(names, route.Name)
	}
	return names
}

// purgeCDNs follows a purge of Redis that has succeeded. It tries every CDN, whatever
// becomes of the others, for as long as their rate limits make it take.
func purgeCDNs(ctx context.Context, stage purge.Stage, change store.Change) error {
	errs := make([]error, len(stage))
	var wg sync.WaitGroup
	for i, route := range stage {
		wg.Go(func() { _, errs[i] = route.Target.(purge.SoftPurger).SoftPurge(ctx, change.Soft, change.Tags...) })
	}
	wg.Wait()
	return errors.Join(errs...)
}
