//! One address that serves staff by their own token, and visitors by a shared one.

use crate::support::*;

const READER: &str = "credentials.reader = { kind = 'api_key', key = 'shared-key' }";
const ITEM: &str = "0123456789abcdef0123456789abcdef";

fn is_by_shared_key(request: &Received) -> bool {
    request.head.contains("shared-key")
}

#[tokio::test]
async fn visitors_read_by_the_shared_credential_and_staff_by_their_own_token() {
    let server = Mock::start(|_| http_reply(200, &["cache-control: public, max-age=60"], "{}")).await;
    let changes = format!("{READER}\nroutes.gis.visitor_credential = 'reader'\nroutes.gis.allow.users = ['editor']");
    let world = World::before(&server, &changes).await;
    for (person, is_visitor) in
        [(world.proxy.browser(), true), (world.sign_in("viewer").await, true), (world.sign_in("editor").await, false)]
    {
        let reply = person.get(COUNT_PARKS).await.expect(200);
        assert_eq!(is_by_shared_key(&server.last()), is_visitor);
        assert!(reply.header("vary").contains("Cookie"), "{:?}", reply.headers);
        let edit = person.post(&format!("{PARKS}/applyEdits"), "f=json").await;
        assert_eq!(edit.status == 200, !is_visitor);
    }
    assert_eq!(server.received().len(), 4);
}

#[tokio::test]
async fn a_routes_own_reads_its_printing_and_its_jobs_are_not_for_visitors() {
    let server = Mock::agreeable().await;
    let changes = format!(
        "{READER}\nroutes.gis.visitor_credential = 'reader'\nroutes.gis.reads = ['lookup']\nroutes.gis.print = true"
    );
    let world = World::before(&server, &changes).await;
    let visitor = world.proxy.browser();
    let refused = [
        "rest/services/A/MapServer/exts/Finder/lookup",
        "rest/services/Print/GPServer/Export%20Web%20Map%20Task/execute",
        "rest/services/A/GPServer/Task/jobs/j1/inputs/map",
        "rest/services/A/FeatureServer/jobs/j1",
        "rest/directories/arcgisjobs/a_gpserver/j1/scratch/a.zip",
        "tokens/generateToken",
        "admin/services",
    ];
    for path in refused {
        visitor.post(&format!("/arcgis/{path}"), "f=json").await.expect_error(401, "SIGNED_OUT");
    }
    visitor.get("/arcgis/chat").header("connection", "upgrade").header("upgrade", "websocket").await.expect(401);
    assert!(server.received().is_empty());
}

#[tokio::test]
async fn a_dead_cookie_or_a_bad_key_is_told_so_and_can_go_on_as_a_visitor() {
    let server = Mock::agreeable().await;
    let world = World::before(&server, "routes.gis.visitor_credential = 'none'\npersonal_keys.enabled = true").await;
    let editor = world.sign_in("editor").await;
    let (stale, key) = (editor.copy(), editor.make_key("editor", "a").await);
    editor.post("/_auth/logout", "").await.expect(200);
    stale.get(COUNT_PARKS).await.expect_error(401, "SIGNED_OUT");
    assert_eq!(stale.post("/_auth/client.json", "").await.json()["hasEnded"], true);
    let wrong = format!("{}{}", &key[..key.len() - 4], "AAAA");
    editor.get(&format!("{COUNT_PARKS}&token={wrong}")).await.expect_error(401, "SIGNED_OUT");
    stale.post("/_auth/logout", "").await.expect(200);
    stale.get(COUNT_PARKS).await.expect(200);
    assert_eq!((server.received().len(), server.last().token()), (1, String::new()));
}

#[tokio::test]
async fn a_secured_layer_offers_a_visitor_the_sign_in_and_no_password_dialog() {
    let world = World::start("routes.gis.visitor_credential = 'none'").await;
    world.proxy.browser().get(COUNT_PARKS).await.expect_error(401, "SIGNED_OUT");
    world.sign_in("editor").await.get(COUNT_PARKS).await.has_park_count();
}

#[tokio::test]
async fn the_portals_credential_is_lent_only_for_the_listed_items() {
    let portal = Mock::agreeable().await;
    let changes = format!(
        "{READER}\n[portal]\ninternal_url = '{}/portal'\npath = '/portal'\nvisitor_credential = 'reader'\nvisitor_items = ['{ITEM}']",
        portal.origin
    );
    let visitor_world = World::start(&changes).await;
    let visitor = visitor_world.proxy.browser();
    let cases = [
        ("content/items/@", true),
        ("content/items/@/data", true),
        ("content/items/@/resources/a.png", true),
        ("content/items/@/groups", false),
        ("content/items/ffffffffffffffffffffffffffffffff/data", false),
        ("portals/self", false),
        ("search", false),
        ("community/self", false),
    ];
    for (path, is_lent) in cases {
        visitor.get(&format!("/portal/sharing/rest/{}?f=json&q={ITEM}", path.replace('@', ITEM))).await.expect(200);
        assert_eq!(is_by_shared_key(&portal.last()), is_lent, "{path}");
    }
}

#[tokio::test]
async fn a_visitors_token_is_refreshed_like_anyones() {
    let changes = "routes.gis.visitor_credential = 'app'
        credentials.app = { kind = 'app', client_id = '{client_id}', client_secret = '{client_secret}' }";
    let world = World::start(changes).await;
    for _ in 0..2 {
        world.proxy.browser().get(COUNT_PARKS).await.has_park_count();
        world.sim.expire_tokens();
    }
    let checked = world.proxy.launch.run(&["check", "--connect"]).await;
    assert!(checked.stdout.contains("route gis for visitors"), "{}", checked.stdout);
}

#[cfg(unix)]
#[tokio::test]
async fn a_read_by_ones_own_token_ends_when_one_becomes_a_visitor() {
    let world = World::start("routes.gis.visitor_credential = 'none'").await;
    let (editor, gate) = (world.sign_in("editor").await, world.sim.hold_service_calls());
    let read = tokio::spawn(editor.get(COUNT_PARKS).into_future());
    world.sim.wait_for(|counts| counts.service_calls == 1).await;
    world.reload("routes.gis = { visitor_credential = 'none', allow.users = ['planner'] }").await;
    drop(gate);
    read.await.unwrap().expect_error(403, "NOT_ADMITTED");
}

#[tokio::test]
async fn a_public_app_tells_visitors_nothing_of_a_departments_route() {
    let world =
        World::start("frontend = { upstream = '{app}', access = 'public' }\nroutes.gis.allow.users = ['editor']").await;
    let routes =
        async |person: Browser| person.post("/_auth/client.json", "").await.json()["routes"].as_array().unwrap().len();
    assert_eq!([routes(world.proxy.browser()).await, routes(world.sign_in("editor").await).await], [0, 1]);
}
