package connect

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

// These tests only parse. Those of cmd/tagctl connect to real servers.

func TestURLForms(t *testing.T) {
	for url, want := range map[string]string{
		DefaultURL:                                 "127.0.0.1:6379 : plain",
		"cache:7000":                               "cache:7000 : plain",
		" cache\r\n":                               "cache:6379 : plain",
		"[::1]:7000":                               "[::1]:7000 : plain",
		"redis://[::1]":                            "[::1]:6379 : plain",
		"REDISS://app:pw@cache/3":                  "cache:6379 (database 3) app:pw TLS",
		"valkey://:p%40w@cache/":                   "cache:6379 :p@w plain",
		"redis://:a/b@c#d:e@cache":                 "cache:6379 :a/b@c#d:e plain",
		"redis://a:1,b:2?addr=c:3&pool=9":          "a:1,b:2,c:3 : plain",
		"redis://a:1?master_set=main&db=2":         "main via a:1 (database 2) : plain",
		"redis://cache?username=app&password=p%26": "cache:6379 app:p& plain",
		"/run/a@b.sock":                            "/run/a@b.sock : plain",
		"unix:/run/r.sock":                         "/run/r.sock : plain",
		"unix://app:pw@/run/r.sock?db=1":           "/run/r.sock (database 1) app:pw plain",
	} {
		target, err := Parse(Options{URL: url})
		if err != nil {
			t.Errorf("%q: %v", url, err)
			continue
		}
		transport := "plain"
		if target.option.TLSConfig != nil {
			transport = "TLS"
		}
		if got := fmt.Sprintf("%s %s:%s %s", target, target.option.Username, target.option.Password, transport); got != want {
			t.Errorf("%q: got %q, want %q", url, got, want)
		}
	}
}

func TestAMalformedURLIsRefusedWithoutBeingQuoted(t *testing.T) {
	for url, cause := range map[string]string{
		"":                                "empty",
		"redis://":                        "form",
		"redis://:s3cret@":                "form",
		"redis://:7000":                   "form",
		"redis://app:s3cret":              "port",
		"redis://:s3cret@cache:70000":     "port",
		"redis://:s3cret%zz@cache":        "%25",
		"redis://cache?password=a@s3cret": "%40",
		"redis://cache/s3cret":            "database",
		"redis://cache?s3cret=%zz":        "pairs",
		"rediss://c?skip_verify=s3cret":   "true or false",
		"cache:6379,password=s3cret":      "form",
		"s3cret://cache":                  "scheme",
		"unix://s3cret":                   "absolute",
		"unix://":                         "absolute",
	} {
		_, err := Parse(Options{URL: url})
		if err == nil || !strings.Contains(err.Error(), cause) || strings.Contains(err.Error(), "s3cret") {
			t.Errorf("%q: %v", url, err)
		}
	}
}

func TestPasswordFilesAsPeopleSaveThem(t *testing.T) {
	path := filepath.Join(t.TempDir(), "password")
	for text, want := range map[string]string{
		"p w": "p w", " pw \n": " pw ", "\xef\xbb\xbfpw\r\n\r\n": "pw", "\xff\xfep\x00w\x00\r\x00\n\x00": "pw",
		"pw\n \t\n": "pw", "": "", "\n": "", "user\npw\n": "",
	} {
		if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
		target, err := Parse(Options{URL: "redis://:other@cache", PasswordFile: path})
		if (err != nil) != (want == "") || err == nil && target.option.Password != want {
			t.Errorf("%q: want %q, got %+v, %v", text, want, target, err)
		}
	}
}

func TestOptionsThatCannotWorkAreRefused(t *testing.T) {
	for cause, options := range map[string]Options{
		"need --sentinel-master":     {URL: "cache", SentinelUser: "watcher"},
		"needs --tls-cert":           {URL: "cache", TLSKey: "key.pem"},
		"no PEM certificate":         {URL: "cache", TLSCA: "url.go"},
		"TLS client certificate":     {URL: "cache", TLSCert: "url.go"},
		"password: open missing":     {URL: "cache", PasswordFile: "missing"},
		"not apply to a unix socket": {URL: "/run/r.sock", TLSCA: "url.go"},
	} {
		if _, err := Parse(options); err == nil || !strings.Contains(err.Error(), cause) {
			t.Errorf("want %q, got %v", cause, err)
		}
	}
}

func TestAServersEchoOfThePasswordIsRemoved(t *testing.T) {
	target, err := Parse(Options{URL: "redis://:s3cret@cache"})
	if err != nil {
		t.Fatal(err)
	}
	for _, reply := range []string{"ERR unknown command 'AUTH', with args beginning with: 's3cr", "ERR bad password\ns3cret"} {
		got := target.explain(fmt.Errorf("%s", reply)).Error()
		if strings.Contains(got, "s3cr") || strings.Contains(got, "\n") || !strings.Contains(got, "cache:6379: ERR") {
			t.Errorf("got %q", got)
		}
	}
}
