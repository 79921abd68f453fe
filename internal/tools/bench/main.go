// Command bench measures the stores beside the baselines, on a Redis that it
// starts itself, and prints Markdown tables:
//
//	go run ./internal/tools/bench [-only REGEXP] [-rounds N] [-charts DIRECTORY]
//
// The contestants of a comparison take turns, and each ratio is one of medians.
// TAGEVICT_REDIS_SERVER names the server binary.
package main

import (
	"flag"
	"fmt"
	"log"
	"os"
	"regexp"
	"runtime"
	"runtime/pprof"
)

var sections = []struct {
	name string
	run  func(*bench)
}{
	{"service", benchService},
	{"miss", benchMiss},
	{"purge-product", benchProductPurge},
	{"large", benchLargeValues},
	{"compress", benchCompress},
	{"cluster-service", benchClusterService},
	{"cluster-service-4", benchFourShardService},
	{"cluster-purge", benchClusterPurge},
	{"cluster-cost", benchClusterCost},
	{"cluster-tags", benchManyTags},
	{"hot-purge", benchHotPurge},
	{"audit", benchAudit},
	{"outbox-writes", benchOutboxWrites},
	{"outbox-latency", benchOutboxLatency},
	{"outbox-backlog", benchOutboxBacklog},
	{"outbox-bulk", benchOutboxBulk},
	{"outbox-idle", benchOutboxIdle},
	{"get", benchGet},
	{"set", benchSet},
	{"purge-small", benchSmallPurge},
	{"purge-big", benchBigPurge},
	{"scaling", benchScaling},
	{"memory", benchMemory},
	{"profile", benchProfile},
	{"tagctl", benchTagctl},
	{"cache", benchCache},
	{"lazy", benchLazy},
	{"counters", benchCounters},
	{"soak", benchSoak},
}

func main() {
	log.SetFlags(0)
	only := flag.String("only", "", "run the sections whose name matches this `regexp`")
	rounds := flag.Int("rounds", 45, "turns of each contestant; slow work takes a fifteenth of them")
	charts := flag.String("charts", "", "draw the charts of the performance page in this `directory`")
	profile := flag.String("cpuprofile", "", "write the client's CPU profile to this `file`")
	flag.Parse()
	wanted := must(regexp.Compile(*only))
	if *profile != "" {
		check(pprof.StartCPUProfile(must(os.Create(*profile))))
		defer pprof.StopCPUProfile()
	}

	b := start(*rounds, *charts)
	defer b.close()
	info := b.info("server")
	version := "Redis " + info["redis_version"]
	if valkey := info["valkey_version"]; valkey != "" {
		version = "Valkey " + valkey
	}
	fmt.Printf("%s, %s, %s/%s, %d cores\n", version, runtime.Version(), runtime.GOOS, runtime.GOARCH, runtime.NumCPU())
	for _, section := range sections {
		if wanted.MatchString(section.name) {
			fmt.Printf("\n## %s\n\n| Work | Result | Detail |\n|---|---|---|\n", section.name)
			b.flush()
			section.run(b)
		}
	}
}

// check ends the run on an error, since figures from failed calls mean nothing.
func check(err error) {
	if err != nil {
		panic(err)
	}
}

func must[T any](value T, err error) T {
	check(err)
	return value
}

func row(work, result, format string, detail ...any) {
	fmt.Printf("| %s | %s | %s |\n", work, result, fmt.Sprintf(format, detail...))
}
