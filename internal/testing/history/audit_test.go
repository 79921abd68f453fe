//go:build unix

package history_test

import (
	"context"
	"hash/crc32"
	"maps"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/store"
	"github.com/tagevict/tagevict/internal/testing/history"
	"github.com/tagevict/tagevict/internal/testing/testserver"
	"github.com/tagevict/tagevict/tagset"
)

// revisions maps the tags that a value was built from to their rows' revisions.
type revisions map[string]int

// application is a Target whose rows change only when they are written. The
// model Database's change at every read, which an audit would call unstable.
type application struct {
	*tagset.Store
	cache     *tagevict.Cache[revisions]
	forgotten string // a tag that the loaders leave out

	mu     sync.Mutex
	rows   revisions
	report store.Report
}

func (a *application) Backend() store.Backend { return reporting{a.Store.Backend(), a} }

// reporting is a store that keeps the audit's reports in its application.
type reporting struct {
	store.Backend
	app *application
}

func (r reporting) Report(_ context.Context, report store.Report) error {
	a := r.app
	a.mu.Lock()
	defer a.mu.Unlock()
	a.report.Checked += report.Checked
	a.report.Unstable += report.Unstable
	a.report.Findings = append(a.report.Findings, report.Findings...)
	return nil
}

func (a *application) audited() store.Report {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.report
}

func (a *application) commit(tags ...string) {
	a.mu.Lock()
	defer a.mu.Unlock()
	for _, tag := range tags {
		a.rows[tag]++
	}
}

func (a *application) read(ctx context.Context, key string) (revisions, error) {
	return a.cache.GetOrLoad(ctx, key, func(ctx context.Context, fill *tagevict.Fill) (revisions, error) {
		n := int(crc32.ChecksumIEEE([]byte(key)) % 6)
		value := revisions{key: 0, "category:" + strconv.Itoa(n): 0}
		if strings.HasPrefix(key, "quiet:") {
			value = revisions{key: 0, history.QuietTag: 0}
		}
		a.mu.Lock()
		for tag := range value {
			if value[tag] = a.rows[tag]; tag != a.forgotten {
				fill.Tag(tag)
			}
		}
		a.mu.Unlock()
		time.Sleep(time.Duration(n%3) * time.Millisecond) // for a purge to overtake it
		if !strings.HasPrefix(key, "page:") {
			return value, nil
		}
		item, err := a.read(ctx, "item:"+strconv.Itoa(n))
		maps.Copy(value, item)
		return value, err
	})
}

// target turns the workload's calls into those of a correct service: each write
// is a commit and then a purge.
type target struct{ *application }

func (t target) Get(ctx context.Context, key string) (history.Value, error) {
	_, err := t.read(ctx, key)
	return history.Value{}, err
}

func (t target) Load(ctx context.Context, keys []string, _ history.Loader) ([]history.Value, error) {
	for _, key := range keys {
		if _, err := t.read(ctx, key); err != nil {
			return nil, err
		}
	}
	return make([]history.Value, len(keys)), nil
}

func (t target) Set(ctx context.Context, v history.Value, _ time.Duration) error {
	t.commit(v.Key)
	_, err := t.cache.Purge(ctx, v.Key)
	return err
}

func (t target) Purge(ctx context.Context, tags ...string) (int, error) {
	return t.SoftPurge(ctx, 0, tags...)
}

func (t target) SoftPurge(ctx context.Context, window time.Duration, tags ...string) (int, error) {
	t.commit(tags...)
	return t.cache.SoftPurge(ctx, window, tags...)
}

func TestAuditOfTheWorkloadBlamesOnlyAForgottenTag(t *testing.T) {
	t.Parallel()
	server := testserver.Redis(t)
	db, err := history.OpenDatabase(t.TempDir() + "/database")
	if err != nil {
		t.Fatal(err)
	}
	defer db.Close()
	correct, forgetful := &application{}, &application{forgotten: history.QuietTag}
	var wg sync.WaitGroup
	defer wg.Wait()
	stop := make(chan struct{})
	defer close(stop)
	for _, a := range []*application{correct, forgetful} {
		a.rows = revisions{}
		if a.Store, err = tagset.New(t.Context(), server.Client(t), tagset.Options{Namespace: testserver.Namespace(), Timeout: patience}); err != nil {
			t.Fatal(err)
		}
		if a.cache, err = tagevict.New[revisions](a, tagevict.Options{AuditRate: 0.2, MemoryBytes: 1 << 20, Logger: silent}); err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { a.cache.Close(); a.Close() })
		workload := history.Workload{Seed: *seed, Clients: 4, NoClear: true, Rest: short.rest}
		wg.Go(func() { workload.Run(t.Context(), &history.Recorder{Target: target{a}, Database: db}, stop) })
	}
	testserver.Eventually(t, "hits have been audited", func() bool { return min(correct.audited().Checked, forgetful.audited().Checked) > 100 })

	// The quiet items differ from their rows for a while before their purge comes.
	correct.commit(history.QuietTag)
	forgetful.commit(history.QuietTag)
	time.Sleep(300 * time.Millisecond)
	for _, a := range []*application{correct, forgetful} {
		if _, err := a.cache.Purge(t.Context(), history.QuietTag); err != nil {
			t.Fatal(err)
		}
	}
	testserver.Eventually(t, "the forgotten tag is found", func() bool { return len(forgetful.audited().Findings) >= 8 })
	checked := correct.audited().Checked
	testserver.Eventually(t, "the other audit has reported since", func() bool { return correct.audited().Checked > checked })

	if report := correct.audited(); len(report.Findings) > 0 || report.Unstable > 0 {
		t.Errorf("with correct loaders: %+v", report)
	}
	for _, finding := range forgetful.audited().Findings {
		if !strings.HasPrefix(finding.Key, "quiet:") {
			t.Errorf("an entry with all its tags was blamed: %+v", finding)
		}
	}
	t.Logf("%d hits of correct loaders were audited", correct.audited().Checked)
}
