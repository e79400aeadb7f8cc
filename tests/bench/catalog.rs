//! Searches of a catalog of ten cartridges, each of a million files, on both databases; and planning a restore.

use tapecore::mechanics::{Motion, Place};
use tapefs_tests::postgres::Postgres;
use tapefs_tests::scene::Scene;

use crate::{figure, heading, median, seconds, volumes};

const FILES: u64 = 1_000_000;
const CARTRIDGES: u64 = 10;

pub fn run() {
    let scene = Scene::default();
    let server = Postgres::start(&[]);
    let catalogs = ["c".to_owned(), server.url()];
    let time = |catalog: &str, arguments: &str| {
        seconds(|| drop(scene.sh(&format!("tapefs catalog --catalog '{catalog}' {arguments}"))))
    };
    let row = |name: &str, figures: [f64; 2]| {
        println!("| {name} | {} |", figures.map(figure).join(" | "))
    };
    heading(&["Seconds", "SQLite", "PostgreSQL"]);
    for index in 0..CARTRIDGES {
        scene.sh("rm -rf t.tape");
        volumes::with_files(&scene.path("t.tape"), index * FILES..(index + 1) * FILES, 1000)
            .expect("it can be written");
        let adding = catalogs.each_ref().map(|catalog| time(catalog, "add t.tape"));
        if index == 0 || index == CARTRIDGES - 1 {
            row(if index == 0 { "Adding the first million" } else { "Adding the last" }, adding);
        }
    }
    scene.sh("tapefs run t.tape -- sh -c 'cd {}/folder9500; rm file95001??.jpg; touch file95002??.jpg; seq 100 | xargs touch'; sync");
    row(
        "Adding that again, after 300 changes",
        catalogs.each_ref().map(|it| time(it, "add t.tape")),
    );
    for (name, query) in [
        ("Finding a name", "file123456.jpg".to_owned()),
        ("The start of a name", "'file123456*'".to_owned()),
        ("A digest", format!("--digest {}", volumes::digest_of(123_456))),
        ("A day, 1,440 files", "--date 2002-02-02".to_owned()),
        ("`*.iso`, 1,000 files", "'*.iso'".to_owned()),
        ("`folder123/*`, 1,000 files", "'folder123/*'".to_owned()),
        ("`*23456*`, which no index serves", "'*23456*'".to_owned()),
    ] {
        row(
            name,
            catalogs
                .each_ref()
                .map(|it| median((0..3).map(|_| time(it, &format!("find {query}"))))),
        );
    }
    let sizes = [
        "stat -c %s c".to_owned(),
        format!("psql -At '{}' -c \"SELECT pg_database_size('postgres')\"", server.url()),
    ];
    row(
        "Size, in MB",
        sizes.map(|script| scene.sh(&script).parse::<f64>().expect("it is a number") / 1e6),
    );

    let media: &tapecore::Media = "lto9".parse().expect("it is known");
    let mut random = fastrand::Rng::with_seed(1);
    let stretches: Vec<_> = (0..10_000)
        .map(|_| {
            [Place { wrap: random.u16(4..media.wraps), metres: random.f64() * media.metres }; 2]
        })
        .collect();
    let planning = seconds(|| drop(Motion::new(media).schedule(Place::default(), &stretches)));
    println!("\nScheduling 10,000 reads on an LTO-9 takes {} s.", figure(planning));
}
