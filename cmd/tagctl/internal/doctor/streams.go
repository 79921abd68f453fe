package doctor

import (
	"context"
	"fmt"
	"strings"

	"github.com/tagevict/tagevict/internal/limits"
	"github.com/tagevict/tagevict/internal/redis/keyname"
	"github.com/tagevict/tagevict/internal/redis/walk"
	"github.com/tagevict/tagevict/internal/text/display"
	"github.com/tagevict/tagevict/purge"
)

const (
	streamCheck = "stream"

	// farBehind is more events than a working consumer has waiting after an
	// ordinary burst.
	farBehind = 1000
)

// streams has a finding for each consumer group of each event stream. Streams
// belong to the server, not to a namespace.
func (x *exam) streams(ctx context.Context) (findings []Finding) {
	names, err := x.streamNames(ctx)
	if err != nil {
		findings = append(findings, unknown(streamCheck, err))
	}
	for _, name := range names {
		var groups []purge.Group
		stream, err := purge.NewStream(x.run.Client(), purge.StreamOptions{Name: name, Timeout: x.Timeout})
		if err == nil {
			groups, err = stream.Groups(ctx)
		}
		if err != nil {
			findings = append(findings, unknown(streamCheck, err))
		} else if len(groups) == 0 {
			findings = append(findings, Finding{
				streamCheck, Warning, "stream " + name + " has no consumer group, so its events purge nothing",
				"Start a consumer, such as 'tagctl serve --stream --group NAME'.",
			})
		}
		for _, group := range groups {
			findings = append(findings, groupLag(name, group))
		}
	}
	return findings
}

func groupLag(stream string, group purge.Group) Finding {
	message := fmt.Sprintf("group %s of stream %s: lag %d, %d pending, %s",
		display.Name(group.Name), stream, group.Lag, group.Pending, count(group.Consumers, "consumer", "consumers"))
	switch {
	case group.Gap:
		return Finding{
			streamCheck, Danger, message + "; it has lost events, so its cache may be stale",
			"Start one of its consumers, which then clears its cache. Raise MaxLen if consumers can be away for this long.",
		}
	case group.Lag+group.Pending >= farBehind:
		return Finding{streamCheck, Warning, message, "Check that its consumers run and that their purges succeed, or add a consumer."}
	}
	return Finding{streamCheck, OK, message, ""}
}

func (x *exam) streamNames(ctx context.Context) (names []string, err error) {
	err = walk.EveryNode(ctx, x.run, strings.TrimSuffix(keyname.StreamsPattern, "*"), func(key string) {
		name, _ := keyname.StreamOf(key)
		if valid, err := limits.Namespace(name); err == nil && valid == name {
			names = append(names, name)
		}
	})
	return limits.Distinct(names), err
}
