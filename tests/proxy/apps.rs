//! Several apps on one address: who may open which, and what no app gives away.

use crate::support::*;

const SITE: &str = "frontend = { dir = 'www', access = 'public' }
    apps.parks = { dir = 'www/parks', access = 'public', title = 'Parks <b>' }
    apps.staff = { dir = 'www/staff' }
    apps.water = { dir = 'www/depts/water', path = '/water', allow.users = ['planner'] }";

async fn site(changes: &str, files: &[&str]) -> World {
    let launch = Launch::default();
    for file in ["parks/index.html", "staff/index.html", "depts/water/index.html"].iter().chain(files) {
        launch.write(&format!("www/{file}"), format!("content of {file}"));
    }
    World::launch(start_sim().await, changes, launch).await
}

async fn status_of(world: &World, target: &str) -> String {
    raw(&world.proxy.address, format!("GET {target} HTTP/1.1\r\nhost: a\r\nconnection: close\r\n\r\n")).await[9..12]
        .into()
}

#[tokio::test]
async fn what_a_web_server_withheld_is_not_served_and_check_sums_it_up() {
    let private = "bin/a.dll App_Code/a.txt a.vb Global.asax a.cshtml index.html.bak a.js.old a.mdb a.sde a.ags a.pfx \
        a.key META-INF/context.xml WEB-INF/web.xml private/a.txt App_Data_old/a.txt kayıtlar/a.txt";
    let public = "a.vtpk a.gpkg a.pbf a.lyrx bin/a.wasm app.config.js privateer.txt Acme.Inc/a.txt";
    let files: Vec<_> = private.split_whitespace().chain(public.split_whitespace()).collect();
    let changes = "frontend = { dir = 'www', hide = ['Private', 'kayıtlar'], show = ['bin/*.wasm', 'data/**'] }\ndata_dir = 'www/data'";
    let world = site(changes, &files).await;
    let editor = world.sign_in("editor").await;
    for file in public.split_whitespace() {
        editor.get(&format!("/{file}")).await.expect(200).says(file);
    }
    for file in private.split_whitespace().chain(["data/sessions.db", "data/sealing.key"]) {
        for spelling in [file.into(), file.to_uppercase(), file.replace('.', "%2e")] {
            editor.get(&format!("/{spelling}")).await.expect(404);
        }
    }
    let report = world.proxy.launch.run(&["check"]).await.stdout;
    assert!(report.contains("frontend withholds 2 files (listed in hide)") && report.contains("a.ags"), "{report}");
}

#[tokio::test]
async fn the_log_is_withheld_under_any_name() {
    let launch = Launch::default();
    launch.write("www/logs/a.txt", "a").write("www/logs/a.txt.1", "a").write("www/logs/b.txt", "a");
    let changes = "frontend = { dir = 'www', show = ['**'] }\nlog.file = 'www/logs/a.txt'";
    let checked = launch.write("arcgate.toml", settings(&start_sim().await, changes)).run(&["check"]).await;
    assert!(checked.stdout.contains("withholds 2 files (arcgate's own)"), "{}{}", checked.stdout, checked.stderr);
}

#[tokio::test]
async fn each_app_has_its_own_access_and_the_front_page_shows_what_one_may_open() {
    let world = site(SITE, &[]).await;
    let people = [world.proxy.browser(), world.sign_in("editor").await, world.sign_in("planner").await];
    for (person, statuses) in people.iter().zip([[200, 401, 401], [200, 200, 403], [200, 200, 200]]) {
        let front = person.get("/").await.expect(200).says("Parks &#60;b&#62;").text();
        for (path, status) in ["/parks/", "/staff/", "/water/"].into_iter().zip(statuses) {
            person.get(path).await.expect(status);
            assert_eq!(front.contains(&format!("{path}\"")), status == 200, "{path}: {front}");
        }
    }
    assert!(people[0].navigate("/staff/").await.location().contains("/_auth/login"));
    assert!(people[0].get("/parks?a=1").await.location().ends_with("/parks/?a=1"));
}

#[tokio::test]
async fn no_spelling_and_no_public_folder_above_gets_around_an_apps_access() {
    let world = site(SITE, &["staff - Copy/index.html"]).await;
    #[cfg(unix)]
    std::os::unix::fs::symlink("staff", world.proxy.launch.path("www/link")).unwrap();
    let spellings = "/STAFF/ //staff/ /%73taff/ /staff%2f /staff%2findex.html /staff%5cindex.html /parks/../staff/ \
        /parks/%2e%2e/staff/ /parks/..%2fstaff/ /staff./ /staff%20/ /staff;a/ /%C5%BFtaff/ /staff::$INDEX_ALLOCATION/ \
        /depts/water/ /DEPTS/Water/index.html /link/ /link/index.html /staff%20-%20Copy/";
    for target in spellings.split_whitespace() {
        assert!(status_of(&world, target).await.starts_with('4'), "{target}");
    }
    assert_eq!(status_of(&world, "/PARKS/").await, "200");
}

#[tokio::test]
async fn apps_on_one_server_keep_their_paths_and_their_access() {
    let server = Mock::start(|_| http_reply(302, &["location: /inner/next"], "")).await;
    let changes = "frontend = { upstream = '@', access = 'public' }\napps.staff.upstream = '@/inner'"
        .replace('@', &server.origin);
    let world = World::start(&changes).await;
    for target in ["/inner/a", "/INNER", "/inner~1/a", "/STAFF~1/a", "/staff::$INDEX_ALLOCATION/a"] {
        assert_eq!(status_of(&world, target).await, "404", "{target}");
    }
    assert_eq!(status_of(&world, "/main~vendor.js").await, "302");
    let reply = world.sign_in("editor").await.get("/staff/a").await;
    assert_eq!(reply.location(), format!("{}/staff/next", world.proxy.public_url));
    assert_eq!((server.last().target(), &*server.last().header("x-forwarded-prefix")), ("/inner/a", "/staff"));
}

#[cfg(unix)]
#[tokio::test]
async fn a_reload_adds_an_app_and_closes_one() {
    let world = site("apps.parks = { dir = 'www/parks', access = 'public' }", &[]).await;
    assert_eq!([status_of(&world, "/parks/").await, status_of(&world, "/staff/").await], ["200", "404"]);
    world.reload("apps.parks.dir = 'www/parks'\napps.staff = { dir = 'www/staff', access = 'public' }").await;
    assert_eq!([status_of(&world, "/parks/").await, status_of(&world, "/staff/").await], ["401", "200"]);
}

#[tokio::test]
async fn a_page_load_that_finds_no_file_gets_the_start_page_if_the_app_wants_that() {
    let world =
        site("apps.parks = { dir = 'www/parks', index = 'Viewer.html', fallback = true }", &["parks/viewer.html"])
            .await;
    let editor = world.sign_in("editor").await;
    for path in ["/parks/", "/parks/park/12", "/parks/web.config"] {
        editor.navigate(path).await.expect(200).says("content of parks/viewer.html");
    }
    editor.get("/parks/missing.js").await.expect(404);
}

#[tokio::test]
async fn check_warns_of_a_route_that_hides_a_folder_and_of_one_that_visitors_cannot_use() {
    let (sim, launch) = (start_sim().await, Launch::default());
    launch.write("www/arcgis/a.js", "").write("www/a.js", fill_in(&sim, "'{server}/rest/services/A/MapServer'"));
    let warnings = async |more: &str| {
        let changes = format!("frontend = {{ dir = 'www', access = 'public' }}\n{more}");
        launch.write("arcgate.toml", settings(&sim, &changes)).run(&["check"]).await.stderr
    };
    let both = warnings("apps.twin.dir = 'www'").await;
    assert!(both.contains("apps.twin: frontend serves the same folder"), "{both}");
    assert!(both.contains("hides") && both.contains("routes.gis.visitor_credential"), "{both}");
    assert_eq!(warnings("routes.gis = { path = '/gis', visitor_credential = 'none' }").await, "");
}
