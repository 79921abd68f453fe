package webhook_test

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/tagevict/tagevict"
	"github.com/tagevict/tagevict/internal/telemetry"
	"github.com/tagevict/tagevict/purge"
	"github.com/tagevict/tagevict/purge/webhook"
)

var quiet = slog.New(slog.DiscardHandler)

var shopRules = webhook.Rules{
	"products":       {"product:{id}", "category:{category_id}"},
	"sales.products": {"sale:{id}"},
	"posts":          {"{{{tenant}}}:label:{labels}", "posts"},
	"pages":          {"{slug}"},
	"audit":          {},
}

// answer is what one request did.
type answer struct {
	status int
	header http.Header
	cause  string
	purged string // the tags, joined by spaces
}

func send(t *testing.T, options webhook.Options, request *http.Request) answer {
	t.Helper()
	var got answer
	if options.Target == nil {
		options.Target = purge.TargetFunc(func(ctx context.Context, tags ...string) (int, error) {
			got.purged = strings.Join(tags, " ")
			return 0, ctx.Err()
		})
	}
	options.Token, options.Logger = "s3cret", cmp.Or(options.Logger, quiet)
	handler, err := webhook.New(options)
	if err != nil {
		t.Fatal(err)
	}
	recorder := httptest.NewRecorder()
	handler.ServeHTTP(recorder, request)
	var body struct{ Error string }
	if err := json.Unmarshal(recorder.Body.Bytes(), &body); err != nil {
		t.Fatalf("%q: %v", recorder.Body, err)
	}
	got.status, got.header, got.cause = recorder.Code, recorder.Header(), body.Error
	return got
}

func post(body string) *http.Request {
	request := httptest.NewRequest(http.MethodPost, "/", strings.NewReader(body))
	request.Header.Set("Authorization", "Bearer s3cret")
	return request
}

func (a answer) expect(t *testing.T, status int, cause, purged string) {
	t.Helper()
	if a.status != status || !strings.Contains(a.cause, cause) || a.purged != purged {
		t.Errorf("got %d %q and purged %q; want %d %q and %q", a.status, a.cause, a.purged, status, cause, purged)
	}
}

func change(kind, table, record, old string) string {
	schema, name, qualified := strings.Cut(table, ".")
	if !qualified {
		schema, name = "public", table
	}
	return fmt.Sprintf(`{"type":%q,"schema":%q,"table":%q,"record":%s,"old_record":%s}`, kind, schema, name, record, old)
}

func TestBodiesBecomeTags(t *testing.T) {
	for _, c := range []struct{ name, body, want string }{
		{"tags", `{"tags":["b","a","b"],"sent_at":1}`, "a b"},
		{"no tags", `{"tags":[]}`, ""},
		{"a byte order mark", "\ufeff{\"tags\":[\"é\"]}\r\n", "é"},
		{"an insert", change("INSERT", "products", `{"id":1,"category_id":"toys"}`, "null"), "category:toys product:1"},
		{"a move", change("UPDATE", "products", `{"id":1,"category_id":8}`, `{"id":1,"category_id":7}`), "category:7 category:8 product:1"},
		{"a delete", change("DELETE", "products", "null", `{"id":1,"category_id":7}`), "category:7 product:1"},
		{"64 bits", change("INSERT", "products", `{"id": 9223372036854775807, "category_id": -9007199254740993}`, "null"), "category:-9007199254740993 product:9223372036854775807"},
		{"a null", change("UPDATE", "products", `{"id":1,"category_id":null}`, `{"id":1,"category_id":7}`), "category:7 product:1"},
		{"text stays text", change("INSERT", "products", `{"id":"{category_id}\u0026","category_id":true}`, "null"), "category:true product:{category_id}&"},
		{"a schema's own rule", change("INSERT", "sales.products", `{"id":1,"category_id":null}`, "null"), "product:1 sale:1"},
		{"an array", change("INSERT", "posts", `{"tenant":3,"labels":["a", null, 2]}`, "null"), "posts {3}:label:2 {3}:label:a"},
		{"an empty value", change("INSERT", "pages", `{"slug":""}`, "null"), ""},
		{"columns that differ in case", change("INSERT", "pages", `{"slug":"a","Slug":"b"}`, "null"), "a"},
		{"an ignored table", change("INSERT", "audit", `{}`, "null"), ""},
	} {
		t.Run(c.name, func(t *testing.T) {
			send(t, webhook.Options{Rules: shopRules}, post(c.body)).expect(t, http.StatusOK, "", c.want)
		})
	}
}

func TestWrongBodiesAreRefusedWithTheirCause(t *testing.T) {
	for body, cause := range map[string]string{
		``:                                   "the input is empty",
		"{\n\"tags\":[\"a\",]}":              "line 2, column 12: not JSON",
		`{"tags":["a"]}{"tags":["b"]}`:       "not JSON",
		`{"tags":["a"],"tags":["b"]}`:        `"tags" is given twice`,
		`["a"]`:                              "must be an object",
		`{"tag":"a"}`:                        `needs "tags"`,
		`{"tags":"a"}`:                       `"tags" must be an array`,
		`{"tags":["a"],"Tags":["b"]}`:        `"Tags" is given twice`,
		`{"tags":["a\ud800"]}`:               "half a surrogate pair",
		`{"tags":["a"],"soft":"30"}`:         `"soft" must be a duration`,
		`{"tags":["a"],"soft":"721h"}`:       `of up to 30 days`,
		`{"tags":["a"],"soft":"-1s"}`:        `"soft" must be a duration`,
		`{"tags":["a"],"soft":30}`:           `"soft" must be a string`,
		`{"tags":["a",""]}`:                  "tag must be 1 to 1024 bytes",
		`{"version":2,"tags":["a"]}`:         "version must be 1",
		"{\"tags\":[\"caf\xe9\"]}":           "not UTF-8",
		`{"type":"INSERT","record":{}}`:      `"table" is missing`,
		change("TRUNCATE", "x", "{}", "{}"):  `got "TRUNCATE"`,
		change("UPDATE", "x", "null", "{}"):  `needs "record"`,
		change("DELETE", "x", "{}", "null"):  `needs "old_record"`,
		change("INSERT", "x", "[]", "null"):  `"record" must be an object`,
		change("INSERT", "prod", "{}", "{}"): `no rule for table "public.prod"`,

		change("INSERT", "products", `{"id":1,"categoryId":7}`, "null"):              `record has no column "category_id"; it has "categoryId", "id"`,
		change("UPDATE", "products", `{"id":1,"category_id":7}`, `{"id":1}`):         `old_record has no column "category_id"`,
		change("INSERT", "pages", `{"slug":"a","slug":"b"}`, "null"):                 `"slug" is given twice`,
		change("INSERT", "pages", `{"slug":"a\udc00"}`, "null"):                      "half a surrogate pair",
		change("INSERT", "posts", `{"tenant":null}`, "null"):                         `no column "labels"`,
		change("INSERT", "pages", `{"slug":{"a":1}}`, "null"):                        `column "slug" an object`,
		change("INSERT", "pages", `{"slug":[`+strings.Repeat("1,", 1e4)+`1]}`, "{}"): "more than 10000 tags",
	} {
		send(t, webhook.Options{Rules: shopRules}, post(body)).expect(t, http.StatusBadRequest, cause, "")
	}
}

func TestAnOverlongTagIsLoggedAndTheRestOfItsRowPurged(t *testing.T) {
	longest := strings.Repeat("x", 1024)
	for _, c := range []struct{ body, column, want string }{
		{change("UPDATE", "products", `{"id":1,"category_id":"`+longest+`"}`, `{"id":1,"category_id":7}`), "category_id", "category:7 product:1"},
		{change("INSERT", "pages", `{"slug":["`+longest+`x","`+longest+`","a"]}`, "null"), "slug", "a " + longest},
		{change("INSERT", "posts", `{"tenant":"`+longest+`","labels":["a"]}`, "null"), "tenant", "posts"},
	} {
		var log strings.Builder
		options := webhook.Options{Rules: shopRules, Logger: slog.New(slog.NewTextHandler(&log, nil))}
		send(t, options, post(c.body)).expect(t, http.StatusOK, "", c.want)
		if got := log.String(); strings.Count(got, "\n") != 1 || !strings.Contains(got, "column="+c.column) || strings.Contains(got, longest) {
			t.Errorf("the log has %q", got)
		}
	}
}

func TestOnlyAPostWithTheTokenIsServed(t *testing.T) {
	for header, status := range map[string]int{
		"": 401, "Bearer": 401, "Bearer ": 401, "s3cret": 401, "Basic s3cret": 401, "Bearer s3cre": 401, "Bearer s3crets": 401, "Bearer S3CRET": 401,
		"bearer  s3cret": 200,
	} {
		request := post(`{"tags":["a"]}`)
		request.Header.Set("Authorization", header)
		got := send(t, webhook.Options{}, request)
		if status == http.StatusOK {
			got.expect(t, status, "", "a")
		} else if got.expect(t, status, "earer", ""); got.header.Get("WWW-Authenticate") != "Bearer" {
			t.Errorf("headers: %v", got.header)
		}
	}
	request := post(`{"tags":["a"]}`)
	request.Method = http.MethodGet
	got := send(t, webhook.Options{}, request)
	if got.expect(t, http.StatusMethodNotAllowed, "POST", ""); got.header.Get("Allow") != "POST" {
		t.Errorf("headers: %v", got.header)
	}
}

func TestTheBodyMayHaveOneMebibyte(t *testing.T) {
	body := `{"tags":["a"]}`
	body += strings.Repeat(" ", 1<<20-len(body))
	send(t, webhook.Options{}, post(body)).expect(t, http.StatusOK, "", "a")
	send(t, webhook.Options{}, post(body+" ")).expect(t, http.StatusRequestEntityTooLarge, "1.0 MiB", "")
	chunked := post("")
	chunked.Body, chunked.ContentLength = io.NopCloser(strings.NewReader(body+" ")), -1
	send(t, webhook.Options{}, chunked).expect(t, http.StatusRequestEntityTooLarge, "1.0 MiB", "")
}

func TestTheBodysLimitCanBeSet(t *testing.T) {
	wide := change("INSERT", "pages", `{"slug":"a","photo":"`+strings.Repeat("x", 2<<20)+`"}`, "null")
	send(t, webhook.Options{Rules: shopRules, MaxBodyBytes: 3 << 20}, post(wide)).expect(t, http.StatusOK, "", "a")
	send(t, webhook.Options{Rules: shopRules, MaxBodyBytes: 1000}, post(wide)).expect(t, http.StatusRequestEntityTooLarge, "1000 B", "")
}

// softTarget notes how it was last purged.
type softTarget struct {
	window time.Duration
	reason string
}

func (s *softTarget) Purge(ctx context.Context, tags ...string) (int, error) {
	return s.SoftPurge(ctx, 0, tags...)
}

func (s *softTarget) SoftPurge(ctx context.Context, window time.Duration, _ ...string) (int, error) {
	*s = softTarget{window, telemetry.Reason(ctx)}
	return 0, nil
}

func TestTheWindowAndTheOriginReachTheTarget(t *testing.T) {
	for _, c := range []struct {
		query, body string
		want        softTarget
	}{
		{"", `{"tags":["a"]}`, softTarget{0, "webhook"}},
		{"", `{"tags":["a"],"soft":"30s"}`, softTarget{30 * time.Second, "webhook"}},
		{"soft=1m", `{"tags":["a"],"soft":"0s"}`, softTarget{0, "webhook"}},
		{"soft=1m", change("insert", "pages", `{"slug":"a"}`, "null"), softTarget{time.Minute, "webhook: INSERT public.pages"}},
	} {
		var got softTarget
		request := post(c.body)
		request.URL.RawQuery = c.query
		if send(t, webhook.Options{Target: &got, Rules: shopRules}, request); got != c.want {
			t.Errorf("?%s %s: got %+v, want %+v", c.query, c.body, got, c.want)
		}
	}
	// A target that cannot purge softly purges hard.
	send(t, webhook.Options{}, post(`{"tags":["a"],"soft":"30s"}`)).expect(t, http.StatusOK, "", "a")
}

func TestSuccessMeansThatThePurgeIsDone(t *testing.T) {
	failing := func(err error) purge.Target {
		return purge.TargetFunc(func(context.Context, ...string) (int, error) { return 0, err })
	}
	queueing, err := purge.New(purge.Options{Stages: []purge.Stage{{{Name: "cdn", Target: failing(errors.New("down"))}}}, Logger: quiet})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _, _ = queueing.Close(t.Context()) })
	const body = `{"tags":["a"]}`
	send(t, webhook.Options{Target: queueing}, post(body)).expect(t, http.StatusServiceUnavailable, "cdn queued: down", "")
	send(t, webhook.Options{Target: failing(tagevict.ErrUnavailable)}, post(body)).expect(t, http.StatusServiceUnavailable, "unavailable", "")
	send(t, webhook.Options{Target: failing(tagevict.ErrInvalid)}, post(body)).expect(t, http.StatusBadRequest, "invalid", "")
	hanging := purge.TargetFunc(func(ctx context.Context, _ ...string) (int, error) { <-ctx.Done(); return 0, ctx.Err() })
	send(t, webhook.Options{Target: hanging, Timeout: 1}, post(body)).expect(t, http.StatusServiceUnavailable, "deadline", "")
}

func TestThePurgeGoesOnWhenTheCallerHasLeft(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	send(t, webhook.Options{}, post(`{"tags":["a"]}`).WithContext(ctx)).expect(t, http.StatusOK, "", "a")
}

func TestNewRefusesWhatCannotWork(t *testing.T) {
	target := purge.TargetFunc(nil)
	for want, options := range map[string]webhook.Options{
		"a token is required":  {Target: target},
		"no header can carry":  {Target: target, Token: "s3cret\n"},
		"a Target is required": {Token: "s3cret"},
		"has a { without a }":  {Target: target, Token: "s3cret", Rules: webhook.Rules{"t": {"a:{id"}}},
	} {
		_, err := webhook.New(options)
		if !errors.Is(err, tagevict.ErrInvalid) || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "s3cret") {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestVersion1FilesAreRead(t *testing.T) {
	rules, err := webhook.ReadRules(strings.NewReader(snapshot(t, "webhook-rules.json")))
	if err != nil {
		t.Fatal(err)
	}
	send(t, webhook.Options{Rules: rules}, post(snapshot(t, "webhook-row-change.json"))).
		expect(t, http.StatusOK, "", "category:7 category:8 product:9007199254740993")
}

func snapshot(t *testing.T, name string) string {
	t.Helper()
	data, err := os.ReadFile("../../testdata/formats/v1/" + name)
	if err != nil {
		t.Fatal(err)
	}
	return string(data)
}

func TestSuccessWaitsForAPurgersBackgroundStages(t *testing.T) {
	t.Parallel()
	stage := func(err error) []purge.Stage {
		return []purge.Stage{{{Target: purge.TargetFunc(func(context.Context, ...string) (int, error) { return 0, err })}}}
	}
	purger, err := purge.New(purge.Options{Stages: stage(nil), Background: stage(tagevict.ErrClosed), Logger: quiet})
	if err != nil {
		t.Fatal(err)
	}
	defer purger.Close(t.Context())
	send(t, webhook.Options{Target: purger}, post(`{"tags":["a"]}`)).expect(t, http.StatusServiceUnavailable, "closed", "")
}
