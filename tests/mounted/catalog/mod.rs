//! The catalog: finding files with their cartridges put away.

mod formats;
mod server;

use serde_json::Value;
use tapefs_tests::postgres::Postgres;
use tapefs_tests::scene::Scene;

/// Makes two tests of each function, which takes a scene: one on SQLite, and one on PostgreSQL.
macro_rules! on_both {
    ($($test:ident),* $(,)?) => {
        mod sqlite {
            $(#[test] fn $test() { super::$test(&Default::default()) })*
        }
        mod postgres {
            $(#[test] fn $test() { super::$test(&crate::catalog::with_server().0) })*
        }
    };
}

mod care;
mod finding;
mod generations;
mod hosts;

/// A scene whose catalog is on a server of its own.
fn with_server() -> (Scene, Postgres) {
    let server = Postgres::start(&["--fsync=off"]);
    let mut scene = Scene::default();
    scene.set_variable("TAPEFS_CATALOG", &server.url());
    (scene, server)
}

fn found(scene: &Scene, query: &str) -> String {
    let rows = scene.json(&format!("catalog find {query}"));
    let rows = rows.as_array().unwrap().iter();
    rows.map(|row| format!("{}:{} ", row["barcode"], row["path"]).replace('"', "")).collect()
}

fn texts(list: &Value) -> Vec<String> {
    list.as_array().unwrap().iter().map(|text| text.as_str().unwrap().to_owned()).collect()
}
