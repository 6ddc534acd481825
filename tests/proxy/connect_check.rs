//! `arcgate check --connect`.

use sim::{Info, Switches};

use crate::support::*;

const EVERYTHING: &str = "
    public_url = 'https://maps.example.com'
    outbound.ca_file = 'ca.pem'
    frontend.upstream = '{app}'
    routes.fed = { path = '/fed', upstream = '{federated}' }
    routes.alone = { path = '/alone', upstream = '{standalone}', credential = 'account' }
    routes.key = { path = '/key', upstream = '{hosted}', credential = 'key' }
    routes.content = { path = '/content', upstream = '{portal}', credential = 'account' }
    routes.host = { path = '/host', upstream = '{origin}', credential = 'app' }
    credentials.app = { kind = 'app', client_id = '{client_id}', client_secret = '{client_secret}' }
    credentials.account = { kind = 'password', username = 'editor', password = '{password}' }
    credentials.key = { kind = 'api_key', key = '{api_key}' }
";

async fn examine(variables: &[(&str, &str)], switch: impl FnOnce(&mut Switches)) -> Output {
    let authority = Authority::new();
    let sim = Sim::start(sim::Options { tls: Some(authority.server_config()), ..Default::default() }).await.unwrap();
    sim.register_redirect("https://maps.example.com/_auth/callback");
    sim.switch(switch);
    let launch = variables
        .iter()
        .fold(Launch::default(), |launch, (name, value)| launch.env(&format!("ARCGATE_{name}"), fill_in(&sim, value)));
    launch
        .write("ca.pem", authority.pem())
        .write("other.pem", Authority::new().pem())
        .write("arcgate.toml", settings(&sim, EVERYTHING))
        .run(&["check", "--connect"])
        .await
}

#[tokio::test]
async fn a_sound_setup_passes_and_is_described() {
    let output = examine(&[], |_| {}).await;
    let findings = [
        "takes the client id and secret",
        "route fed: is federated with",
        "route fed: does not reject a token from the portal",
        "credentials.account gets a token",
        "route content: does not reject the token of credentials.account",
        "reads a token in the header",
        "does not reject the token of credentials.key",
    ];
    assert!(
        output.succeeded
            && !output.stdout.contains("WARN")
            && findings.iter().all(|finding| output.stdout.contains(finding)),
        "{}{}",
        output.stdout,
        output.stderr
    );
}

#[tokio::test]
async fn a_stored_token_that_has_died_is_no_fault() {
    let app = "credentials.app = { kind = 'app', client_id = '{client_id}', client_secret = '{client_secret}' }
        routes.fed = { path = '/fed', upstream = '{federated}', credential = 'app', access = 'public' }";
    let world = World::start(app).await;
    world.proxy.browser().get(&COUNT_PARKS.replacen("arcgis", "fed", 1)).await.has_park_count();
    world.sim.expire_tokens();
    let output = world.proxy.launch.run(&["check", "--connect"]).await;
    assert!(output.stdout.contains("route fed: does not reject the token"), "{}{}", output.stdout, output.stderr);
}

#[tokio::test]
async fn each_fault_is_found_and_comes_with_its_remedy() {
    type Switch = fn(&mut Switches);
    let unchanged: Switch = |_| {};
    let faults: [(&[_], Switch, &str); 14] = [
        (&[("OUTBOUND__CA_FILE", "other.pem")], unchanged, "outbound.ca_file"),
        (&[("PORTAL__CLIENT_SECRET", "wrong")], unchanged, "Copy portal.client_secret"),
        (&[("PORTAL__CLIENT_ID", "wrong")], unchanged, "Copy portal.client_id"),
        (&[("PORTAL__URL", "{origin}")], unchanged, "portal's context"),
        (&[("PUBLIC_URL", "https://other.example.com")], unchanged, "Add https://other.example.com/_auth/callback"),
        (&[("ROUTES__FED__UPSTREAM", "https://127.0.0.1:1/server")], unchanged, "firewall"),
        (&[("CREDENTIALS__ACCOUNT__PASSWORD", "wrong")], unchanged, "Invalid username or password"),
        (&[("CREDENTIALS__APP__CLIENT_SECRET", "wrong")], unchanged, "credentials.app was refused"),
        (
            &[("ROUTES__FED__CREDENTIAL", "app"), ("ROUTES__FED__SERVER_URL", "https://wrong.example.com/server")],
            unchanged,
            "server_url",
        ),
        (&[("CREDENTIALS__KEY__KEY", "wrong")], unchanged, "rejects the token of credentials.key"),
        (
            &[("SESSION__STORE", "redis://127.0.0.1:1"), ("SESSION__SEALING_KEYS", &"A".repeat(43))],
            unchanged,
            "session.store's address",
        ),
        (&[], |switches| switches.clock_skew = 600, "NTP"),
        (&[], |switches| switches.accept_header = false, "Set token_in = \"parameter\""),
        (&[], |switches| switches.info = Info::OtherPortal, "belongs to the portal"),
    ];
    for (variables, switch, remedy) in faults {
        let output = examine(variables, switch).await;
        let is_named = output.stdout.lines().any(|line| line.starts_with("FAIL") && line.contains(remedy));
        assert!(!output.succeeded && is_named, "{remedy}:\n{}{}", output.stdout, output.stderr);
    }
}

/// The worst line about route `gis`, and the status that a request on it then gets.
async fn verdict_and_status(changes: &str, switch: impl FnOnce(&mut Switches)) -> (String, u16) {
    let world = World::start(changes).await;
    world.sim.switch(switch);
    let output = world.proxy.launch.run(&["check", "--connect"]).await;
    let find = |start| output.stdout.lines().find(|line| line.starts_with(start));
    assert_eq!(output.succeeded, find("FAIL").is_none(), "{}{}", output.stdout, output.stderr);
    let worst = find("FAIL route gis").or(find("WARN route gis")).unwrap_or("ok");
    (worst.into(), world.sign_in("editor").await.get(COUNT_PARKS).await.status)
}

#[tokio::test]
async fn a_user_route_is_called_fine_only_if_it_works() {
    type Switch = fn(&mut Switches);
    let unchanged: Switch = |_| {};
    let renamed: Switch = |switches| switches.federated_name = Some("https://gis.example.com/server".into());
    let route = |server: &str, more: &str| format!("routes.gis.upstream = '{server}'\nroutes.gis.{more}");
    let (federated, auto) = ("{federated}", "federated = 'auto'");
    let named = route(federated, auto) + "\nroutes.gis.server_url = 'https://gis.example.com/server'";
    let no_secret = route(federated, auto) + "\nportal.client_secret = '-'";
    let deep = "routes.gis.path = '/arcgis/rest/services/Parks'\n".to_owned();
    let cases: [(String, Switch, &str, &str, u16); 11] = [
        (route("{standalone}", auto), unchanged, "FAIL", "kind \"password\"", 502),
        (route("{standalone}", "federated = false"), unchanged, "FAIL", "stand-alone", 502),
        (route("{standalone}", "federated = true"), unchanged, "FAIL", "stand-alone", 502),
        (route(federated, auto), renamed, "WARN", "server_url", 502),
        (named.clone(), unchanged, "WARN", "server_url", 502),
        (no_secret, renamed, "WARN", "server_url", 502),
        (route(federated, "federated = false"), unchanged, "FAIL", "federated = true", 502),
        (deep + &route("{server}/rest/services/Broken", auto), unchanged, "WARN", "rejects the app's own token", 502),
        (named, renamed, "ok", "", 200),
        (route(federated, auto), unchanged, "ok", "", 200),
        (route("{hosted}", auto), |switches| switches.info = Info::NoOwner, "ok", "", 200),
    ];
    for (changes, switch, mark, remedy, expected) in cases {
        let (line, status) = verdict_and_status(&changes, switch).await;
        assert!(line.starts_with(mark) && line.contains(remedy) && status == expected, "{changes}\n{status} {line}");
    }
}

#[tokio::test]
async fn a_server_that_takes_connections_and_serves_nothing_is_not_called_fine() {
    let cases = [
        (Vec::new(), "FAIL", "gives no answer"),
        (b"\x15\x03\x03\0\x02\x02\x50".to_vec(), "FAIL", "try https"),
        (http_reply(301, &["location: https://127.0.0.1/arcgis"], ""), "FAIL", "redirects to https"),
        (http_reply(503, &[], ""), "WARN", "HTTP 503"),
    ];
    for (reply, mark, remedy) in cases {
        let server = Mock::start(move |_| reply.clone()).await;
        let changes = format!("routes.gis = {{ upstream = '{}/arcgis', credential = 'none' }}", server.origin);
        let (line, status) = verdict_and_status(&changes, |_| {}).await;
        assert!(line.starts_with(mark) && line.contains(remedy) && status != 200, "{status} {line}");
    }
}

#[tokio::test]
async fn a_malformed_header_that_the_proxy_passes_over_is_no_fault_of_a_route_or_a_frontend() {
    let server = Mock::start(|_| http_reply(200, &["X Powered By: IIS"], "{}")).await;
    let origin = &server.origin;
    let changes = format!(
        "frontend.upstream = '{origin}'
        routes.gis = {{ upstream = '{origin}/arcgis', credential = 'none', headers.X-Site-Key = 'open' }}"
    );
    let world = World::start(&changes).await;
    let checked = world.proxy.launch.run(&["check", "--connect"]).await.stdout;
    assert!(checked.contains("ok   route gis") && checked.contains("ok   frontend"), "{checked}");
    let keys: Vec<_> = server.received().iter().map(|request| request.header("x-site-key")).collect();
    assert_eq!(keys, ["open", ""]);
    let editor = world.sign_in("editor").await;
    editor.get(COUNT_PARKS).await.expect(200);
    editor.get("/").await.expect(200);
}

#[tokio::test]
async fn a_server_is_tried_over_the_protocol_that_its_requests_take() {
    use frames::*;
    let fails: fn(usize, u32) -> Vec<u8> = |_, stream| frame(HEADERS, END_HEADERS | END_STREAM, stream, STATUS_500);
    const STATUS_500: &[u8] = b"\x8e";
    let cases = [
        (fails, "", "WARN", 500),
        (fails, "outbound.http2 = false", "ok", 200),
        (|_, stream| reset(stream, HTTP_1_1_REQUIRED), "", "ok", 200),
    ];
    for (script, setting, mark, status) in cases {
        let server = Http2Mock::start(script).await;
        let changes =
            format!("routes.gis = {{ upstream = '{}/arcgis', credential = 'none' }}\n{setting}", server.origin);
        let world = World::launch(start_sim().await, &changes, Launch::default().trusting(&COMMON_AUTHORITY)).await;
        let checked = world.proxy.launch.run(&["check", "--connect"]).await.stdout;
        assert!(checked.contains(&format!("{mark:4} route gis")), "{checked}");
        world.sign_in("editor").await.get(COUNT_PARKS).await.expect(status);
    }
}

#[tokio::test]
async fn a_web_proxy_that_wants_a_login_and_a_port_without_tls_are_named_by_the_check_and_the_reply() {
    let web_proxy = Mock::start(|_| http_reply(407, &[], "")).await;
    let plain = start_sim().await;
    let upstream = plain.server_url().replace("http:", "https:");
    let changes = format!("routes.gis = {{ upstream = '{upstream}', credential = 'none', access = 'public' }}");
    for (proxy, words) in [(&*web_proxy.origin, "wants a login"), ("", "does not speak TLS")] {
        let launch = Launch::default().env("HTTPS_PROXY", proxy).env("NO_PROXY", "");
        let world = World::launch(start_sim().await, &changes, launch).await;
        let checked = world.proxy.launch.run(&["check", "--connect"]).await.stdout;
        assert!(checked.lines().any(|line| line.starts_with("FAIL route gis") && line.contains(words)), "{checked}");
        world.proxy.browser().get(COUNT_PARKS).await.expect(502).says(words);
    }
}

#[tokio::test]
async fn once_a_proxy_has_run_repeated_checks_cannot_lock_an_account() {
    let account = "credentials.account = { kind = 'password', username = 'editor', password = 'wrong' }
        routes.gis = { upstream = '{standalone}', credential = 'account' }";
    let world = World::start(account).await;
    for _ in 0..3 {
        assert!(!world.proxy.launch.run(&["check", "--connect"]).await.succeeded);
    }
    assert_eq!(world.sim.counts().failed_logins, 1);
    let elsewhere = world.proxy.launch.clone().env("ARCGATE_DATA_DIR", "other").run(&["check", "--connect"]).await;
    assert!(elsewhere.stdout.contains("each further check tries it again"), "{}", elsewhere.stdout);
}
