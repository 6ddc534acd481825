//! An app's own login form, which gets the placeholder.

use crate::support::*;

const LOGIN: &str = "username=editor&password=TYPED";

fn assert_password_went_nowhere(world: &World) {
    assert!(!format!("{:?}{}", world.sim.seen(), world.proxy.log()).contains("TYPED"));
}

#[tokio::test]
async fn a_servers_token_service_is_answered_by_arcgate_for_those_who_are_signed_in() {
    let world = World::start("legacy.paths = ['/proxy.ashx']").await;
    let editor = world.sign_in("editor").await;
    let by_proxy = format!("/proxy.ashx?{}/tokens/generateToken", world.sim.server_url());
    for address in ["/arcgis/tokens/generateToken", "/arcgis/tokens/", "/arcgis/Tokens", &by_proxy] {
        assert_eq!(editor.post(address, format!("{LOGIN}&f=json")).await.json()["token"], "arcgate-placeholder");
        world.proxy.browser().post(address, LOGIN).await.expect_error(401, "SIGNED_OUT");
    }
    let old_way = format!("/arcgis/tokens?request=getToken&{LOGIN}");
    assert_eq!(editor.get(&old_way).await.text(), "arcgate-placeholder");
    let jsonp = editor.get(&format!("{old_way}&f=json&callback=done")).header("sec-fetch-site", "same-origin");
    jsonp.await.says(r#"done({"token":"arcgate-placeholder""#);
    editor.post("/arcgis/admin/security/tokens", LOGIN).await.expect(403);
    assert_password_went_nowhere(&world);
}

#[tokio::test]
async fn the_token_address_that_a_public_route_advertises_answers_anyone() {
    let route = |name, upstream, credential| {
        format!(
            "routes.{name} = {{ path = '/{name}', upstream = '{upstream}', credential = '{credential}', access = 'public' }}\n"
        )
    };
    let account = "credentials.kiosk = { kind = 'password', username = 'viewer', password = '{password}' }\nportal.path = '/portal'\n";
    let routes = [
        route("fed", "{federated}", "kiosk"),
        route("alone", "{standalone}", "kiosk"),
        route("host", "{origin}", "kiosk"),
    ];
    let world = World::start(&(routes.concat() + account)).await;
    let visitor = world.proxy.browser();
    for server in ["/fed", "/alone", "/host/server"] {
        let info = visitor.get(&format!("{server}/rest/info?f=json")).await.json();
        let address = info["authInfo"]["tokenServicesUrl"].as_str().unwrap();
        assert_eq!(visitor.post(address, format!("{LOGIN}&f=json")).await.json()["token"], "arcgate-placeholder");
        visitor
            .get(&format!("{}&token=arcgate-placeholder", COUNT_PARKS.replace("/arcgis", server)))
            .await
            .has_park_count();
    }
    assert_password_went_nowhere(&world);
}

#[tokio::test]
async fn a_route_without_a_credential_passes_a_login_on() {
    let world = World::start("routes.gis = { upstream = '{standalone}', credential = 'none' }").await;
    let login = format!("username=viewer&password={}&f=json", sim::PASSWORD);
    world.sign_in("editor").await.post("/arcgis/tokens/generateToken", login).await.says(sim::SECRET_MARKER);
}
