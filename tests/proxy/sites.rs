//! Sites with Windows authentication or a firewall before ArcGIS.

use crate::support::*;

const JSON: &str = "content-type: application/json";

fn challenge(schemes: &[&str]) -> Vec<u8> {
    let mut headers: Vec<_> = schemes.iter().map(|scheme| format!("WWW-Authenticate: {scheme}")).collect();
    headers.push("content-type: text/html".into());
    http_reply(401, &headers.iter().map(String::as_str).collect::<Vec<_>>(), "<h2>401 - Unauthorized</h2>")
}

/// A portal's public address, which challenges everyone. The simulator is the portal behind it.
async fn behind_iis(changes: &str) -> (World, Mock) {
    let iis = Mock::start(|_| challenge(&["Negotiate", "NTLM"])).await;
    (World::start(&format!("portal.url = '{}/gis'\n{changes}", iis.origin)).await, iis)
}

/// As a browser that passes IIS does.
async fn sign_in_through(iis: &Mock, world: &World) -> (Browser, Reply) {
    let browser = world.proxy.browser();
    let begun = browser.navigate("/_auth/login").await;
    let page = begun.location().strip_prefix(&format!("{}/gis", iis.origin)).expect("the public address");
    let form = format!("username=editor&password={}", sim::PASSWORD);
    let callback = browser.post(&format!("{}{page}", world.sim.portal_url()), form).await;
    let finished = browser.navigate(callback.location()).await;
    (browser, finished)
}

#[tokio::test]
async fn a_portal_behind_windows_authentication_is_named_with_its_remedy() {
    let (world, iis) = behind_iis("").await;
    sign_in_through(&iis, &world).await.1.expect(503).says("Negotiate, NTLM").says("portal.internal_url");
    world.proxy.log_line(&["Windows authentication", "portal.internal_url"]).await;
    let checked = world.proxy.launch.run(&["check", "--connect"]).await.stdout;
    let line = checked.lines().find(|line| line.starts_with("FAIL portal")).expect(&checked);
    assert!(line.contains("portal.internal_url") && !line.contains("context"), "{line}");
}

#[tokio::test]
async fn with_an_internal_url_only_browsers_go_to_the_public_one() {
    let changes = "portal.internal_url = '{portal}/home/'
        portal.path = '/portal'
        credentials.app = { kind = 'app', client_id = '{client_id}', client_secret = '{client_secret}' }
        routes.app = { path = '/app', upstream = '{federated}', credential = 'app' }
        routes.fed = { path = '/fed', upstream = '{federated}' }";
    let (world, iis) = behind_iis(changes).await;
    let (editor, finished) = sign_in_through(&iis, &world).await;
    finished.expect(302);
    world.sim.expire_tokens();
    for route in ["arcgis", "fed", "app"] {
        editor.get(&COUNT_PARKS.replacen("arcgis", route, 1)).await.has_park_count();
    }
    editor.get("/portal/sharing/rest/community/self?f=json").await.says("Parks Editor");
    let page = editor.get("/portal/home/item.html?id=1").await;
    assert_eq!(page.location(), format!("{}/gis/home/item.html?id=1", iis.origin));

    let checked = world.proxy.launch.clone().env("ARCGATE_PUBLIC_URL", &world.proxy.public_url);
    let checked = checked.run(&["check", "--connect"]).await;
    assert!(checked.succeeded && !checked.stdout.contains("WARN"), "{}", checked.stdout);
    assert_eq!(world.proxy.launch.run(&["sessions", "revoke", "--all"]).await.stdout, "Ended 1.\n");
    assert_eq!((world.sim.counts().revocations, iis.connections()), (1, 0));
}

#[tokio::test]
async fn a_password_goes_to_the_internal_url_even_if_nobody_signs_in() {
    let (sim, iis) = (start_sim().await, Mock::start(|_| challenge(&["NTLM"])).await);
    let changes = format!(
        "portal = {{ url = '{0}/gis', internal_url = '{{portal}}', client_id = '-', client_secret = '-' }}
        routes.gis = {{ upstream = '{{federated}}', federated = 'auto', credential = 'account', access = 'public' }}
        [credentials.account]
        kind = 'password'
        username = 'editor'
        password = '{{password}}'
        token_url = '{0}/GIS/sharing/rest/generateToken'",
        iis.origin
    );
    let world = World::launch(sim, &changes, Launch::default()).await;
    world.proxy.browser().get(COUNT_PARKS).await.has_park_count();
    assert_eq!(iis.connections(), 0);
}

#[tokio::test]
async fn any_upstream_that_asks_for_windows_authentication_is_named_and_costs_no_refresh() {
    for schemes in [&["Negotiate", "NTLM"][..], &["ntlm"], &["Basic realm=\"gis\", Negotiate oRswGaADCgEA"]] {
        let iis = Mock::start(move |_| challenge(schemes)).await;
        let changes = format!(
            "routes.open = {{ path = '/open', upstream = '{0}/arcgis', credential = 'none' }}
            frontend.upstream = '{0}'",
            iis.origin
        );
        let world = World::before(&iis, &changes).await;
        let editor = world.sign_in("editor").await;
        let requests = [
            editor.get(COUNT_PARKS),
            editor.post(&format!("{PARKS}/applyEdits"), "f=json"),
            editor.get("/open/rest/services"),
            editor.get("/app.js"),
        ];
        for request in requests {
            let reply = request.await.expect(502).says("Windows authentication").says("anonymous authentication");
            assert_eq!(reply.header("www-authenticate"), "");
        }
        assert_eq!((iis.received().len(), world.sim.counts().refreshes), (4, 0));
        world.proxy.log_line(&["open", "Windows authentication", "6443"]).await;

        let checked = world.proxy.launch.run(&["check", "--connect"]).await.stdout;
        for start in ["FAIL route gis", "FAIL route open", "FAIL frontend"] {
            assert!(checked.lines().any(|line| line.starts_with(start) && line.contains("Windows")), "{checked}");
        }
    }
}

#[tokio::test]
async fn p2_a_rejected_token_is_healed_although_iis_adds_its_challenge() {
    let first = std::sync::OnceLock::new();
    let server = Mock::start(move |request| match *first.get_or_init(|| request.token()) == request.token() {
        true => http_reply(401, &[JSON, "www-authenticate: Negotiate"], r#"{"error":{"code":498,"message":"No"}}"#),
        false => http_reply(200, &[JSON], r#"{"count":36}"#),
    })
    .await;
    let world = World::before(&server, "").await;
    world.sign_in("editor").await.get(COUNT_PARKS).await.expect(200).has_park_count();
}

#[tokio::test]
async fn a_routes_headers_go_to_a_token_service_on_its_host_and_to_no_other() {
    let token = r#"{"token":"abc","access_token":"abc"}"#;
    let kinds =
        ["kind = 'password', username = 'a', password = 'b'", "kind = 'app', client_id = 'a', client_secret = 'b'"];
    for (kind, host, expected) in [(0, "127.0.0.1", "open"), (1, "127.0.0.1", "open"), (0, "localhost", "")] {
        let (server, tokens) = (Mock::agreeable().await, Mock::start(move |_| http_reply(200, &[JSON], token)).await);
        let changes = format!(
            "credentials.shared = {{ {}, token_url = '{}/arcgis/tokens/generateToken' }}
            routes.other = {{ path = '/other', upstream = '{{server}}', headers.x-other = 'private' }}
            routes.gis.credential = 'shared'
            routes.gis.access = 'public'
            routes.gis.headers = {{ X-Firewall = 'open', Content-Type = 'text/plain' }}",
            kinds[kind],
            tokens.origin.replace("127.0.0.1", host)
        );
        let world = World::before(&server, &changes).await;
        world.proxy.browser().get(COUNT_PARKS).await.expect(200);
        let sent = ["x-firewall", "x-other", "content-type"].map(|name| tokens.last().header(name));
        assert_eq!(sent, [expected, "", "application/x-www-form-urlencoded"], "{host}");
    }
}

#[cfg(unix)]
#[tokio::test]
async fn a_user_routes_headers_go_to_a_portal_on_its_host_but_its_referer_does_not() {
    let portal = Mock::agreeable().await;
    let changes = "routes.gis.headers = { x-firewall = 'open', referer = 'https://a.example' }";
    let world = World::start(&format!("portal.internal_url = '{}/portal'\n{changes}", portal.origin)).await;
    world.proxy.browser().sign_in("editor").await;
    let sent = portal.last();
    assert_eq!(sent.target(), "/portal/sharing/rest/oauth2/token");
    assert_eq!([sent.header("x-firewall"), sent.header("referer")], ["open", ""]);

    let file = std::fs::read_to_string(world.proxy.launch.path("arcgate.toml")).unwrap();
    world.proxy.launch.write("arcgate.toml", file.replace("\"open\"", "\"changed\""));
    world.proxy.signal("HUP");
    world.proxy.log_line(&["reloaded the settings"]).await;
    world.proxy.browser().sign_in("editor").await;
    assert_eq!(portal.last().header("x-firewall"), "changed");
}

#[tokio::test]
async fn a_token_bound_to_the_asking_address_gets_a_warning() {
    let account = "credentials.a = { kind = 'password', username = 'a', password = 'b', bind = 'RequestIP' }";
    let world = World::start(account).await;
    world.proxy.log_line(&["WARN", "credentials.a.bind", "several outbound addresses"]).await;
    let checked = world.proxy.launch.run(&["check"]).await;
    assert!(checked.succeeded && checked.stderr.contains("several outbound addresses"), "{}", checked.stderr);
}

#[tokio::test]
async fn the_complete_example_prints_secured_layers_and_sends_esris_public_services_no_token() {
    let example: toml::Table = include_str!("../../config/online-complete.toml").parse().unwrap();
    for host in ["utility.arcgisonline.com", "print.arcgis.com"] {
        let leads_there = |route: &&toml::Value| route["upstream"].as_str().unwrap().contains(host);
        let mut route = example["routes"].as_table().unwrap().values().find(leads_there).expect(host).clone();
        let service = Mock::agreeable().await;
        route["upstream"] = format!("{}/arcgis", service.origin).into();
        let world = World::start(&format!("routes.esri = {route}")).await;
        let map = format!(r#"{{"operationalLayers":[{{"url":"{}{PARKS}"}}]}}"#, world.proxy.public_url);
        let task = "/rest/services/Utilities/PrintingTools/GPServer/Export%20Web%20Map%20Task/submitJob";
        let (task, form) =
            ([route["path"].as_str().unwrap(), task].concat(), format!("Web_Map_as_JSON={}", encode(&map)));
        world.sign_in("editor").await.post(&task, form).await.expect(200);
        let job = service.last();
        assert!(
            !job.head.contains(sim::SECRET_MARKER) && String::from_utf8_lossy(&job.body).contains(sim::SECRET_MARKER)
        );
    }
}
