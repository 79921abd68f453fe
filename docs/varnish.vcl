# Varnish in front of httpcache with ForwardTags: XKey. See cdn.md.
vcl 4.1;
import std;
import xkey;

backend default { .host = "127.0.0.1"; .port = "8080"; }

# Who may purge. Behind a proxy on the same host, every client has that proxy's
# address: refuse PURGE there, or check a token here.
acl purgers { "127.0.0.1"; "::1"; }

sub vcl_recv {
    if (req.method == "PURGE") {
        if (client.ip !~ purgers) {
            return (synth(403));
        }
        if (!req.http.xkey) {
            return (synth(400));
        }
        # xkey-soft is the window in seconds. A softly purged page is served for
        # its grace, so a shorter window needs a hard purge.
        if (std.integer(req.http.xkey-soft, 0) >= 10) {
            set req.http.purged = xkey.softpurge(req.http.xkey);
        } else {
            set req.http.purged = xkey.purge(req.http.xkey);
        }
        # tagevict takes no other answer for a purge.
        return (synth(200, "Invalidated " + req.http.purged + " objects"));
    }
}

sub vcl_backend_response {
    if (beresp.grace > 10s) {
        set beresp.grace = 10s;
    }
}

sub vcl_deliver {
    unset resp.http.xkey;
}
