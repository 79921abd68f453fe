package connect

import (
	"errors"
	"fmt"
	"net/url"
	"regexp"
	"slices"
	"strconv"
	"strings"
)

// A REDIS_URL is often shared with clients in other languages, so it has
// parameters that mean nothing here. To pass over one that chooses the database,
// TLS or credentials would purge the wrong cache, or send a password in plain
// text. So each parameter is honoured if it is in spellings, else refused if it
// matches mustNotIgnore, and else warned of.

// spellings has the names that common clients give each setting, in lower case and
// without "_", "-" and ".".
var spellings = map[string][]string{
	"db":                {"db", "database", "dbindex", "databaseindex", "dbnum", "dbnumber", "defaultdatabase"},
	"username":          {"username", "user"},
	"password":          {"password", "pass", "passwd", "pwd", "pw", "auth"},
	"tls":               {"tls", "ssl", "usetls", "usessl", "enabletls", "tlsenabled", "sslenabled"},
	"skip_verify":       {"skipverify", "insecure", "insecureskipverify", "tlsskipverify", "tlsinsecureskipverify"},
	"verify":            {"sslcertreqs", "verifypeer", "rejectunauthorized"},
	"tls_server_name":   {"tlsservername", "servername", "sni", "sslhost"},
	"tls_ca":            {"tlsca", "sslcacerts", "cacert", "cafile", "tlscafile"},
	"tls_cert":          {"tlscert", "sslcertfile", "tlscertfile"},
	"tls_key":           {"tlskey", "sslkeyfile", "tlskeyfile"},
	"master_set":        {"masterset", "mastername", "sentinelmasterid", "servicename"},
	"sentinel_username": {"sentinelusername"},
	"sentinel_password": {"sentinelpassword"},
	"addr":              {"addr"},
	"client_name":       {"clientname"},
	"protocol":          {"protocol"},
}

var mustNotIgnore = []struct {
	name   *regexp.Regexp
	advice string
}{
	{regexp.MustCompile(`^db|db$|database|^(index|select)$`), "a database; write redis://host/N or db=N"},
	{regexp.MustCompile(`user|pass|pwd|auth|cred|token|secret|(access|api)key|^(iam|login|acl)`), "credentials; write redis://user:password@host or use --password-file"},
	{regexp.MustCompile(`tls|^(use|enable|require|redis)?ssl|ssl$|cert|verif|secure|encrypt|^(ca|capath|key|keyfile|scheme|transport|truststore.*|keystore.*)$`), "TLS; write rediss:// and use --tls-ca, --tls-cert and --tls-key"},
	{regexp.MustCompile(`^(host|port|path|socket|unixsocket(path)?)$`), "the server; write redis://host:port or unix:///path"},
}

var (
	separators = strings.NewReplacer("_", "", "-", "", ".", "")
	plainName  = regexp.MustCompile(`^[A-Za-z][\w.\[\]-]{0,39}$`)
)

// parameters has the values of a URL's settings, by the keys of spellings.
type parameters map[string]string

// parseQuery reads what follows the "?" of a URL whose path names the database
// pathDB. It also returns the further addresses, and adds the target's warnings.
func (t *Target) parseQuery(query, pathDB string) (p parameters, addrs []string, err error) {
	p = parameters{}
	for i, pair := range strings.Split(query, "&") {
		values, err := url.ParseQuery(pair)
		if err != nil {
			return nil, nil, errors.New("the part after ? must be name=value pairs joined by &")
		}
		for name := range values { // one, or none for an empty pair
			value, folded := values.Get(name), separators.Replace(strings.ToLower(name))

			// What follows a password may be the rest of it, after an unescaped "&".
			label := fmt.Sprint("parameter ", i+1)
			if value != "" && p["password"]+p["sentinel_password"] == "" && plainName.MatchString(name) {
				label = "the parameter " + name
			}
			setting := settingCalled(folded)
			earlier, repeated := p[setting]
			switch {
			case setting == "":
				if err := refusal(folded); err != nil {
					return nil, nil, fmt.Errorf("%s %w", label, err)
				}
				t.warnings = append(t.warnings, "ignoring "+label+" of the server's URL")
			case setting == "addr":
				addrs = append(addrs, value)
			case repeated && earlier != value:
				return nil, nil, fmt.Errorf("it gives two values for %s", setting)
			case setting == "db" && name != "db" && pathDB != "" && pathDB != value:
				// Clients agree that db= overrides the path, but not on the other spellings.
				return nil, nil, fmt.Errorf("its path and %s name different databases", label)
			default:
				p[setting] = value
			}
		}
	}
	if _, given := p["db"]; !given && pathDB != "" {
		p["db"] = pathDB
	}
	return p, addrs, nil
}

func settingCalled(folded string) string {
	for setting, names := range spellings {
		if slices.Contains(names, folded) {
			return setting
		}
	}
	return ""
}

// refusal returns why an unknown parameter cannot be ignored, or nil.
func refusal(folded string) error {
	for _, kind := range mustNotIgnore {
		if kind.name.MatchString(folded) && !strings.Contains(folded, "timeout") {
			return errors.New("is not supported, and seems to name " + kind.advice)
		}
	}
	return nil
}

// apply sets what the parameters say, except where a flag has said it already.
func (t *Target) apply(p parameters, options *Options) error {
	if text, given := p["db"]; given {
		db, err := strconv.ParseUint(text, 10, 31)
		if err != nil {
			return errors.New("its database must be a number")
		}
		t.option.SelectDB = int(db)
	}
	for setting, field := range map[string]*string{
		"username": &t.option.Username, "password": &t.option.Password, "sentinel_password": &t.option.Sentinel.Password,
		"client_name": &t.option.ClientName, "tls_server_name": &t.serverName,
	} {
		if value, given := p[setting]; given {
			*field = value
		}
	}
	for setting, flag := range map[string]*string{
		"master_set": &options.SentinelMaster, "sentinel_username": &options.SentinelUser,
		"tls_ca": &options.TLSCA, "tls_cert": &options.TLSCert, "tls_key": &options.TLSKey,
	} {
		if *flag == "" {
			*flag = p[setting]
		}
	}
	// Some clients mean the transport by it, as in protocol=tls.
	switch strings.ToLower(p["protocol"]) {
	case "2", "resp2":
		t.option.AlwaysRESP2 = true
	case "", "3", "resp3":
	default:
		return errors.New("its protocol must be 2 or 3; for TLS, write rediss://")
	}
	return t.applyTLS(p, options)
}

func (t *Target) applyTLS(p parameters, options *Options) error {
	on := map[string]bool{}
	for _, setting := range []string{"tls", "skip_verify", "verify"} {
		if value, given := p[setting]; given {
			if on[setting], given = switchValues[strings.ToLower(value)]; !given {
				return fmt.Errorf("%s must be true or false", setting)
			}
		}
	}
	off := func(setting string) bool { value, given := on[setting]; return given && !value }
	t.useTLS = t.useTLS || on["tls"] || t.serverName+options.TLSCA+options.TLSCert+options.TLSKey != ""
	t.skipVerify = on["skip_verify"] || off("verify")
	switch {
	case t.useTLS && off("tls"):
		return errors.New("it turns TLS off, while its scheme, another parameter or a --tls flag turns it on")
	case t.skipVerify && (on["verify"] || off("skip_verify")):
		return errors.New("it turns the check of the TLS certificate both on and off")
	case on["verify"] && !t.useTLS && !off("tls"):
		return errors.New("it asks for a TLS certificate to be checked, but not for TLS; write rediss://")
	case t.skipVerify && !t.useTLS:
		t.warnings = append(t.warnings, "the server's URL says not to check a TLS certificate, but does not turn TLS on; write rediss://")
	}
	return nil
}

// switchValues has the ways to say on and off. A name alone means on.
var switchValues = map[string]bool{
	"": true, "1": true, "t": true, "true": true, "yes": true, "on": true, "required": true, "cert_required": true, "full": true,
	"0": false, "f": false, "false": false, "no": false, "off": false, "none": false, "cert_none": false,
}
