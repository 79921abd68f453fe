package connect

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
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
		"redis://pw@cache":                         "cache:6379 :pw plain",
		"redis://app:@cache":                       "cache:6379 app: plain",
		"redis://app@cache?password=pw":            "cache:6379 app:pw plain",
		"redis://pw@cache?user=app":                "cache:6379 app:pw plain",
		"redis://cache?dbindex=5":                  "cache:6379 (database 5) : plain",
		"redis://cache/5?Database=5&db_index=5":    "cache:6379 (database 5) : plain",
		"redis://cache/1?db=5":                     "cache:6379 (database 5) : plain",
		"redis://:pw@cache?tls=1":                  "cache:6379 :pw TLS",
		"redis://cache?ssl=True&auth=pw":           "cache:6379 :pw TLS",
		"redis://cache?pw=p&protocol=RESP3":        "cache:6379 :p plain",
		"redis://cache?tls":                        "cache:6379 : TLS",
		"redis://cache?ssl=false":                  "cache:6379 : plain",
		"redis://cache?sni=other":                  "cache:6379 : TLS as other",
		"rediss://cache?ssl_cert_reqs=CERT_NONE":   "cache:6379 : TLS unchecked",
		"rediss://cache?skip_verify":               "cache:6379 : TLS unchecked",
		"rediss://cache?ssl_cert_reqs=required":    "cache:6379 : TLS",
		"redis://a:1?master_name=main":             "main via a:1 : plain",
		"/run/a@b.sock":                            "/run/a@b.sock : plain",
		"unix://app:pw@/run/r.sock?db=1":           "/run/r.sock (database 1) app:pw plain",
	} {
		target, err := Parse(Options{URL: url})
		if err != nil {
			t.Errorf("%q: %v", url, err)
			continue
		}
		transport := "plain"
		if config := target.option.TLSConfig; config != nil {
			transport = "TLS"
			if config.InsecureSkipVerify {
				transport += " unchecked"
			}
			if config.ServerName != "" {
				transport += " as " + config.ServerName
			}
		}
		if got := fmt.Sprintf("%s %s:%s %s", target, target.option.Username, target.option.Password, transport); got != want {
			t.Errorf("%q: got %q, want %q", url, got, want)
		}
	}
}

func TestAMalformedURLIsRefusedWithoutBeingQuoted(t *testing.T) {
	for url, cause := range map[string]string{
		"":                                  "empty",
		"redis://":                          "form",
		"redis://:s3cret@":                  "form",
		"redis://:7000":                     "form",
		"redis://app:s3cret":                "port",
		"redis://:s3cret@cache:70000":       "port",
		"redis://:s3cret%zz@cache":          "%25",
		"redis://cache?password=a@s3cret":   "%40",
		"redis://cache/s3cret":              "database",
		"redis://cache?s3cret=%zz":          "pairs",
		"rediss://c?skip_verify=s3cret":     "true or false",
		"cache:6379,password=s3cret":        "form",
		"s3cret://cache":                    "scheme",
		"redis://:s3cret@/run/redis.sock":   "form",
		"redis://var/run/redis.sock":        "database",
		"redis+unix:///run/s3cret":          "scheme",
		"redis://c?unix_socket_path=s3cret": "unix:///",
		"redis://c?db=1&database=2":         "two values for db",
		"redis://c/0?dbindex=5":             "different databases",
		"redis://c?dbindex=s3cret":          "must be a number",
		"redis://c?redis_db=5":              "the parameter redis_db is not supported, and seems to name a database",
		"redis://c?auth[user]=s3cret":       "credentials",
		"redis://c?accessToken=s3cret":      "credentials",
		"redis://c?password=a&s3cret_tls=1": "parameter 2 is not supported",
		"redis://c?sslmode=require":         "TLS",
		"redis://c?scheme=tls":              "TLS",
		"redis://:s3cret@c?protocol=tls":    "write rediss://",
		"redis://c?transport=tls":           "TLS",
		"redis://c?trustStore=s3cret":       "TLS",
		"redis://c?tls=s3cret":              "true or false",
		"rediss://c?ssl=false":              "turns TLS off",
		"redis://c?ssl_cert_reqs=required":  "write rediss://",
		"rediss://c?ssl_check_hostname=0":   "TLS",
		"rediss://c?insecure&verify_peer=1": "both on and off",
		"unix://s3cret":                     "absolute",
		"unix://":                           "absolute",
	} {
		_, err := Parse(Options{URL: url})
		if err == nil || !strings.Contains(err.Error(), cause) || strings.Contains(err.Error(), "s3cret") {
			t.Errorf("%q: %v", url, err)
		}
	}
}

func TestOtherParametersAreWarnedOf(t *testing.T) {
	target, err := Parse(Options{URL: "redis://cache?pool_size=9&&s3cret&ssl_handshake_timeout=1&skip_verify=1&password=a&s3cret=b"})
	if err != nil {
		t.Fatal(err)
	}
	want := []string{"the parameter pool_size", "parameter 3", "the parameter ssl_handshake_timeout", "parameter 7", "does not turn TLS on"}
	if got := target.Warnings(); !slices.EqualFunc(got, want, strings.Contains) || strings.Contains(fmt.Sprint(got), "s3cret") {
		t.Errorf("got %q", got)
	}
}

func TestPasswordFilesAsPeopleSaveThem(t *testing.T) {
	path := filepath.Join(t.TempDir(), "password")
	for text, want := range map[string]string{
		"p w": "p w", " pw \n": " pw ", "\xef\xbb\xbfpw\r\n\r\n": "pw", "\xff\xfep\x00w\x00\r\x00\n\x00": "pw",
		"pw\n \t\n": "pw", "": "", "\n": "", "user\npw\n": "", "p\x00w\x00": "",
		strings.Repeat("x", maxCredentialFile+1): "",
	} {
		if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
		target, err := Parse(Options{URL: "redis://:other@cache", PasswordFile: path})
		if (err != nil) != (want == "") || err == nil && target.option.Password != want {
			t.Errorf("%.40q: want %q, got %.200s, %v", text, want, fmt.Sprintf("%+v", target), err)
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
