package baseline

import (
	"context"

	"github.com/redis/rueidis"
)

// ClusterRecipe is the Recipe with its keys spread over a Cluster, where no
// script can reach all the members of a set.
type ClusterRecipe struct{ *Recipe }

// Purge reads each tag's set with SMEMBERS, and then sends one pipeline of DELs.
func (r ClusterRecipe) Purge(ctx context.Context, tags ...string) (removed int, err error) {
	for _, tag := range tags {
		members, err := r.client.Do(ctx, r.client.B().Smembers().Key(r.sets+tag).Build()).AsStrSlice()
		if err != nil {
			return removed, err
		}
		commands := make([]rueidis.Completed, 0, len(members)+1)
		for _, key := range append(members, r.sets+tag) {
			commands = append(commands, r.client.B().Del().Key(key).Build())
		}
		for i, result := range r.client.DoMulti(ctx, commands...) {
			n, err := result.AsInt64()
			if err != nil {
				return removed, err
			}
			if i < len(members) {
				removed += int(n)
			}
		}
	}
	return removed, nil
}
