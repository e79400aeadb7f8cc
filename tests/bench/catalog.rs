//! Searches of a catalog of one and of ten cartridges, each of a million files; and planning a restore.

use tapecore::mechanics::{Motion, Place};
use tapefs_tests::scene::Scene;

use crate::{figure, heading, median, seconds, volumes};

const FILES: u64 = 1_000_000;

pub fn run() {
    let scene = Scene::default();
    let searches = [
        ("A name", "file123456.jpg".to_owned()),
        ("The start of a name", "'file123456*'".to_owned()),
        ("A digest", format!("--digest {}", volumes::digest_of(123_456))),
        ("A day, 1,440 files", "--date 2002-02-02".to_owned()),
        ("`*.iso`, one file in 10,000", "'*.iso'".to_owned()),
        ("`folder123/*`", "'folder123/*'".to_owned()),
    ];
    let mut columns = Vec::new();
    for index in 0..10 {
        volumes::with_files(&scene.path("t.tape"), index * FILES..(index + 1) * FILES, 1000)
            .expect("it can be written");
        let adding =
            seconds(|| drop(scene.sh("tapefs catalog --catalog c add t.tape; rm -r t.tape")));
        if index == 0 || index == 9 {
            let time = |query: &str| {
                median((0..3).map(|_| {
                    seconds(|| drop(scene.sh(&format!("tapefs catalog --catalog c find {query}"))))
                }))
            };
            let megabytes = scene.path("c").metadata().expect("it exists").len() as f64 / 1e6;
            columns.push(
                searches
                    .iter()
                    .map(|(_, query)| time(query))
                    .chain([adding, megabytes])
                    .map(figure)
                    .collect::<Vec<_>>(),
            );
        }
    }
    heading(&["Seconds", "1 million entries", "10 million"]);
    for (row, name) in searches
        .iter()
        .map(|(name, _)| *name)
        .chain(["Adding the last million", "The file, in MB"])
        .enumerate()
    {
        println!("| {name} | {} | {} |", columns[0][row], columns[1][row]);
    }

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
