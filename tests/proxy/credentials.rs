//! Shared credentials and federated servers.

use futures_util::future::join_all;
use sim::{Counts, Info};

use crate::support::*;

const APP: &str = "{ kind = 'app', client_id = '{client_id}', client_secret = '{client_secret}', token_url = '{portal}/sharing/rest/oauth2/token' }";
const PASSWORD: &str = "{ kind = 'password', username = 'editor', password = '{password}' }";

/// One public route, and no `[portal]`.
fn public(upstream: &str, credential: &str) -> String {
    format!(
        "portal = '-'\ncredentials.shared = {credential}\nroutes.gis = {{ upstream = '{upstream}', credential = 'shared', access = 'public', federated = 'auto' }}"
    )
}

async fn storm(browser: &Browser) {
    join_all((0..100).map(|_| browser.get(COUNT_PARKS).into_future()))
        .await
        .into_iter()
        .for_each(|reply| drop(reply.says("{\"count\":36}")));
}

#[tokio::test]
async fn p3_for_each_kind_a_storm_at_expiry_costs_one_token_call() {
    let bound = |to: &str| PASSWORD.replace(" }", &format!(", bind = '{to}' }}"));
    type Count = fn(&Counts) -> usize;
    let cases: [(&str, &str, Count); 6] = [
        ("{server}", APP, |counts| counts.app_tokens),
        ("{federated}", APP, |counts| counts.app_tokens),
        ("{standalone}", PASSWORD, |counts| counts.password_tokens),
        ("{federated}", PASSWORD, |counts| counts.password_tokens),
        ("{standalone}", &bound("requestip"), |counts| counts.password_tokens),
        ("{standalone}", &bound("127.0.0.1"), |counts| counts.password_tokens),
    ];
    for (upstream, credential, minted) in cases {
        let world = World::start(&public(upstream, credential)).await;
        for round in 1..=3 {
            storm(&world.proxy.browser()).await;
            assert_eq!(
                (minted(&world.sim.counts()), world.sim.counts().info_calls),
                (round, 1),
                "{upstream} {credential}"
            );
            world.sim.expire_tokens();
        }
        world.proxy.browser().post(&format!("{ECHO}/applyEdits"), "f=json").await.expect(403).says("read-only");
    }
}

#[tokio::test]
async fn a_wrong_password_backs_off_even_across_a_restart_until_its_file_changes() {
    let launch = Launch::default();
    launch.write("password.txt", "wrong\r\n");
    let changes = public("{standalone}", "{ kind = 'password', username = 'editor', password_file = 'password.txt' }")
        + "\npublic_url = 'https://maps.example.com'";
    let mut world = World::launch(start_sim().await, &changes, launch.clone()).await;
    for _ in 0..10 {
        world.proxy.browser().get(COUNT_PARKS).await.expect_error(502, "CREDENTIAL_REFUSED");
    }
    world.proxy.log_line(&["credentials.shared", "not to lock the account"]).await;
    world.proxy.kill().await;
    let again = launch.start().await;
    again.browser().get(COUNT_PARKS).await.expect(502);
    assert_eq!(world.sim.counts().failed_logins, 1);

    launch.write("password.txt", format!("{}\n", sim::PASSWORD));
    again.browser().get(COUNT_PARKS).await.has_park_count();
}

/// A public route at `/NAME` with a password credential of its own. `more` ends with a comma.
fn account_route(name: &str, upstream: &str, more: &str) -> String {
    format!(
        "credentials.{name} = {{ {more} kind = 'password', username = 'editor' }}
        routes.{name} = {{ path = '/{name}', upstream = '{upstream}', credential = '{name}', access = 'public', \
        federated = false, referer = 'https://{name}.example.com' }}\n"
    )
}

#[tokio::test]
async fn a_wrong_password_is_tried_once_however_many_routes_use_its_account() {
    let routes = [
        account_route("a", "{hosted}", "password = 'old', token_url = '{portal}/sharing/rest/generateToken',"),
        account_route("b", "{hosted}", "password = 'old', token_url = '{portal}/sharing/generateToken',"),
        account_route("c", "{federated}", "password = 'old', bind = 'requestip',"),
        account_route("d", "{federated}", "password = 'older',"),
        account_route("e", "{server}", "password = '{password}', token_url = '{portal}/sharing/rest/generateToken',"),
    ];
    let world = World::start(&routes.concat()).await;
    let browser = world.proxy.browser();
    let count = |name: &str| browser.get(&COUNT_PARKS.replacen("arcgis", name, 1)).into_future();
    world.sim.switch(|switches| switches.token_delay = std::time::Duration::from_millis(100));
    for names in [&["a", "b", "c"][..], &["d"], &["a", "b", "c", "d"]] {
        for reply in join_all(names.iter().map(|name| count(name))).await {
            reply.expect_error(502, "CREDENTIAL_REFUSED");
        }
    }
    assert_eq!(world.sim.counts().failed_logins, 2);
    count("e").await.has_park_count();
}

#[tokio::test]
async fn a_mistake_in_one_credential_does_not_hold_up_the_rest_of_its_account() {
    let at = |operation: &str| format!("password = '{{password}}', token_url = '{{portal}}/sharing/rest/{operation}',");
    let routes = [
        account_route("a", "{hosted}", &at("oauth2/token")),
        account_route("b", "{hosted}", &at("generateToken")).replace("'editor'", "'Editor'"),
        account_route("c", "{server}", &at("generateToken")),
    ];
    let world = World::start(&routes.concat()).await;
    for (name, status) in [("a", 502), ("b", 502), ("c", 200)] {
        world.proxy.browser().get(&COUNT_PARKS.replacen("arcgis", name, 1)).await.expect(status);
    }
}

#[tokio::test]
async fn a_wrong_password_backs_off_in_whatever_shape_it_is_refused() {
    let refusals = [
        r#"{"error":{"code":401,"message":"You are not authorized","details":"Invalid credentials"}}"#,
        r#"{"error":{"code":500,"message":"Failed to log in. Invalid username or password specified."}}"#,
        r#"{"status":"error","messages":["Failed to log in. Invalid username or password specified."],"code":500}"#,
    ];
    for refusal in refusals {
        let server = Mock::start(move |_| http_reply(200, &["content-type: application/json"], refusal)).await;
        let login = format!("password = 'wrong', token_url = '{}/arcgis/tokens/',", server.origin);
        let routes = account_route("a", "{hosted}", &login) + &account_route("b", "{server}", &login);
        let world = World::start(&routes).await;
        for path in ["/a/rest/services", "/b/rest/services"].repeat(2) {
            world.proxy.browser().get(path).await.expect_error(502, "CREDENTIAL_REFUSED").says("Invalid");
        }
        assert_eq!((server.received().len(), server.last().target()), (1, "/arcgis/tokens/generateToken"));
    }
}

#[tokio::test]
async fn an_outage_in_the_admin_apis_shape_is_no_refusal() {
    let outage = r#"{"status":"error","messages":["Could not access any server machines."]}"#;
    let refusal = r#"{"status":"error","error":{"code":400,"message":"Unable to generate token."}}"#;
    for (reply, status, cause) in [(outage, 503, "server machines"), (refusal, 502, "Unable to generate")] {
        let server = Mock::start(move |_| http_reply(200, &["content-type: application/json"], reply)).await;
        let login = format!("password = 'right', token_url = '{}/arcgis/tokens/',", server.origin);
        let world = World::start(&account_route("a", "{hosted}", &login)).await;
        world.proxy.browser().get("/a/rest/services").await.expect(status).says(cause);
    }
}

#[tokio::test]
async fn an_api_key_follows_its_file_and_can_go_under_another_name() {
    let (tiles, launch) = (Mock::agreeable().await, Launch::default());
    launch.write("key.txt", "retired");
    let vendor = format!(
        "credentials.vendor = {{ kind = 'api_key', key = 'k+1', parameter = 'access_token' }}\nroutes.tiles = {{ path = '/tiles', upstream = '{}', credential = 'vendor', access = 'public' }}",
        tiles.origin
    );
    let changes = format!(
        "{}\n{vendor}",
        public("{server}", "{ kind = 'api_key', key_file = 'key.txt' }")
            .replace("'auto'", "'auto', referer = 'https://maps.example.com'")
    );
    let world = World::launch(start_sim().await, &changes, launch.clone()).await;
    world.sim.switch(|switches| switches.api_key_referer = Some("https://maps.example.com".into()));
    let browser = world.proxy.browser();
    browser.get(COUNT_PARKS).await.expect_error(502, "TOKEN_REJECTED").says("API key");
    launch.write("key.txt", sim::API_KEY);
    storm(&browser).await;

    browser.get("/tiles/v4/1/2/3.png?access_token=theirs&a=1").await.expect(200);
    assert_eq!((tiles.last().target(), tiles.received().len()), ("/v4/1/2/3.png?a=1&access_token=k%2B1", 1));
    browser.post("/tiles/v4/upload", "a").await.expect(403);
}

#[tokio::test]
async fn a_shared_credential_can_serve_only_those_who_are_signed_in() {
    let world = World::start(&format!(
        "credentials.shared = {APP}\nroutes.gis.credential = 'shared'\nroutes.gis.read_only = false"
    ))
    .await;
    world.proxy.browser().get(COUNT_PARKS).await.expect(401);
    assert_eq!(world.sign_in("viewer").await.get(&format!("{ECHO}/query")).await.json()["user"], sim::APP_USER);
}

#[tokio::test]
async fn s15_a_password_is_not_sent_to_a_token_service_on_another_host() {
    let other = Mock::agreeable().await;
    let info = format!(
        "{{\"authInfo\":{{\"tokenServicesUrl\":\"{}/generateToken\"}}}}",
        other.origin.replace("127.0.0.1", "localhost")
    );
    let server = Mock::start(move |_| http_reply(200, &[], &info)).await;
    let world = World::start(&public(&format!("{}/arcgis", server.origin), PASSWORD)).await;
    world.proxy.browser().get(COUNT_PARKS).await.expect(502).says("token_url");
    assert_eq!(other.connections(), 0);
}

#[tokio::test]
async fn a_federated_servers_token_is_kept_for_each_person_and_healed_with_its_parent() {
    let world = World::start("routes.gis = { upstream = '{federated}', federated = 'auto' }").await;
    let (editor, planner) = (world.sign_in("editor").await, world.sign_in("planner").await);
    let counted = || (world.sim.counts().exchanges, world.sim.counts().refreshes, world.sim.counts().info_calls);
    storm(&editor).await;
    assert_eq!(planner.get(&format!("{ECHO}/query")).await.json()["user"], "planner");
    assert_eq!(counted(), (2, 0, 1));
    world.sim.expire_server_tokens();
    storm(&editor).await;
    assert_eq!(counted(), (3, 0, 1));
    world.sim.expire_tokens();
    storm(&editor).await;
    assert_eq!(counted(), (4, 1, 1));
}

#[tokio::test]
async fn a_failed_question_blocks_nothing_and_is_asked_again() {
    let world =
        World::start("routes.gis.federated = 'auto'\nroutes.fed = { path = '/fed', upstream = '{federated}' }").await;
    world.sim.switch(|switches| switches.info = Info::Fail);
    let (editor, federated) = (world.sign_in("editor").await, COUNT_PARKS.replace("/arcgis", "/fed"));
    editor.get(COUNT_PARKS).await.has_park_count();
    editor.get(&federated).await.expect(502);
    world.sim.switch(|switches| switches.info = Info::Normal);
    editor.get(&federated).await.has_park_count();
}

#[tokio::test]
async fn an_internal_upstream_is_exchanged_under_its_public_name_and_a_whole_host_server_by_server() {
    let world = World::start(
        "routes.gis = { upstream = '{federated}', federated = true, server_url = 'https://gis.example.com/server' }",
    )
    .await;
    world.sim.switch(|switches| switches.federated_name = Some("https://gis.example.com/server".into()));
    world.sign_in("editor").await.get(COUNT_PARKS).await.has_park_count();

    let world = World::start("routes.gis = { path = '/host', upstream = '{origin}', federated = 'auto' }").await;
    let editor = world.sign_in("editor").await;
    for context in ["/host/server", "/host/arcgis"] {
        editor.get(&COUNT_PARKS.replace("/arcgis", context)).await.has_park_count();
    }
    editor.get("/host/portal/sharing/rest/community/self?f=json").await.says("editor");
}

#[tokio::test]
async fn a_server_that_the_portal_knows_by_another_name_leads_to_server_url() {
    let world = World::start("routes.gis = { upstream = '{federated}', federated = true }").await;
    world.sim.switch(|switches| switches.federated_name = Some("https://gis.example.com/server".into()));
    world.sign_in("editor").await.get(COUNT_PARKS).await.expect(502).says("Set server_url on the route");
}

#[tokio::test]
async fn a_server_of_another_portal_is_named_as_such() {
    let world = World::start("routes.gis = { upstream = '{federated}', federated = 'auto' }").await;
    world.sim.switch(|switches| switches.info = Info::OtherPortal);
    world.sign_in("editor").await.get(COUNT_PARKS).await.expect(502).says("The server belongs to the portal");
}
