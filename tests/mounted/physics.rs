//! The planner, the read channel and real timing.

use std::fs;
use std::time::Instant;

use serde_json::{Value, json};
use tapefs_tests::scene::Scene;

const EXAMPLE: &str = "plan stream --drive-rate 4 --buffer 4 --reposition 2";

fn rounded(value: &Value) -> String {
    format!("{:.2}", value.as_f64().unwrap())
}

#[test]
fn the_paper_s_example_gives_2_67_and_names_the_remedies_that_help() {
    let scene = Scene::default();
    let report = scene.json(&format!("{EXAMPLE} --host-rate 3 --plot stream.svg"));
    assert_eq!(
        [rounded(&report["predicted_mb_s"]), rounded(&report["simulated_mb_s"])],
        ["2.67", "2.67"]
    );
    assert_eq!(json!([report["case"], report["predicted_repositions"]]), json!(["v", 6000]));
    let helping: Vec<_> = report["remedies"]
        .as_array()
        .unwrap()
        .iter()
        .filter(|row| row["helps"] == true)
        .map(|row| &row["remedy"])
        .collect();
    assert_eq!(helping, ["buffer", "reposition", "fillers", "speed"]);
    assert!(scene.sh("cat stream.svg").contains("Host rate, MB/s"));
    for (host, case) in [
        ("5 --ratio 3", "i"),
        ("6 --ratio 2", "ii"),
        ("9 --ratio 2", "iii"),
        ("1", "iv"),
        ("3.9 --ratio 0.9", "vi"),
    ] {
        assert_eq!(scene.json(&format!("{EXAMPLE} --host-rate {host}"))["case"], case);
    }
}

#[test]
fn rate_matching_and_fastsense_keep_a_slow_host_streaming() {
    let scene = Scene::default();
    for (drive, rate) in [("lto3 --host-rate 40", "40.00"), ("tr5 --host-rate 0.8", "0.73")] {
        let matched = scene.json(&format!("plan stream --media {drive}"));
        assert_eq!(
            (rounded(&matched["simulated_mb_s"]).as_str(), &matched["repositions"]),
            (rate, &json!(0))
        );
        assert!(
            scene.json(&format!("plan stream --media {drive} --fixed-speed"))["repositions"]
                .as_u64()
                .unwrap()
                > 1000
        );
    }
    assert!(
        scene.json("plan stream --media lto3 --host-rate 20")["repositions"].as_u64().unwrap()
            > 1000
    );
}

#[test]
fn a_drive_can_be_given_by_its_geometry() {
    let geometry = "--tape-speed 160 --channels 4 --bit-density 86000 --tape-length 1800 --tracks 208 --overhead 1.38 --acceleration 320";
    let report = Scene::default().json(&format!("plan stream --host-rate 3 --buffer 8 {geometry}"));
    assert_eq!(
        ["drive_mb_s", "capacity_gb", "reposition_s"].map(|key| rounded(&report[key])),
        ["4.99", "35.00", "2.00"]
    );
}

#[test]
fn a_trace_reads_the_same_however_it_was_saved() {
    let scene = Scene::default();
    let utf_16: Vec<u8> = "\u{feff}t\tMB/s\r\n0\t3\r\n600\t0.5\r\n"
        .encode_utf16()
        .flat_map(u16::to_le_bytes)
        .collect();
    let reports =
        [b"0,3\n600,0.5\n", "\u{feff}seconds;rate\r\n0;3\r\n600;0,5\r\n".as_bytes(), &utf_16].map(
            |bytes| {
                fs::write(scene.path("trace.csv"), bytes).unwrap();
                scene.json(&format!("{EXAMPLE} --trace trace.csv"))
            },
        );
    assert!(reports.iter().all(|report| *report == reports[0]));
    assert_eq!(
        [rounded(&reports[0]["host_mb_s"]), rounded(&reports[0]["predicted_mb_s"])],
        ["1.75", "1.58"]
    );
}

#[test]
fn edr_takes_named_devices_and_those_given_by_flags() {
    let scene = Scene::default();
    let named = scene.json("plan edr --device c --object-size 100 --plot edr.svg");
    let own = scene.json("plan edr --load 5 --unload 5 --rate 2 --search-speed 5 --midpoint-load --density 35 --capacity 5000");
    assert_eq!(
        (rounded(&named["edr_mb_s"]).as_str(), &own["edr_mb_s"]),
        ("1.22", &named["edr_mb_s"])
    );
    assert_eq!(named["leads_up_to_mb"]["E"].as_f64().unwrap().round(), 264.0);
    // 8 + 17 + 45 + 55 + 30 seconds of handling, and 250 of streaming.
    assert_eq!(
        rounded(&scene.json("plan edr --device LTO-9 --object-size 100000")["edr_mb_s"]),
        "246.91"
    );
    assert_eq!(scene.json("plan edr")["devices"].as_array().unwrap().len(), 28);
    assert_eq!(
        scene.json("plan edr --device F --ingest-rate 20 --groups 30 --disk-buffer 3000")["collocation"]
            ["drives"],
        10
    );
}

#[test]
fn an_impossible_parameter_is_named() {
    let scene = Scene::default();
    let flags = [
        ("stream", "--host-rate"),
        ("stream --host-rate 1", "--buffer"),
        ("stream --host-rate 1", "--ratio"),
        ("edr", "--object-size"),
        ("fit .", "--host-rate"),
        ("channel", "--channel-snr"),
    ];
    for (command, flag) in flags {
        for value in ["0", "-1", "nan", "inf", "fast"] {
            scene.says(&format!("tapefs plan {command} {flag} {value}"), 2, flag);
        }
    }
    scene.says("tapefs plan stream --host-rate 1 --drive-rate 2", 2, "--buffer");
    scene.says("tapefs plan edr --load 5", 2, "--density");
    scene.says("tapefs verify t.tape --channel-snr nan", 2, "--channel-snr");
}

#[test]
fn fit_is_within_five_percent_of_a_real_copy() {
    let scene = Scene::formatted("--media lto5");
    scene.sh("mkdir source; cp -a /usr/include/linux /usr/bin/[a-g]* source/; head -c 20M /dev/urandom > source/noise; ln source/noise source/twin; truncate -s 1G source/hole");
    let plan = scene.json("plan fit source --media lto5");
    scene.sh("cp -a source m/; tapefs unmount m");
    let real = scene.json("info t.tape")["partitions"][1]["stored_bytes"].as_f64().unwrap();
    assert!((plan["tape_bytes"].as_f64().unwrap() / real - 1.0).abs() < 0.05, "{plan}, but {real}");
    let small = scene.json("plan fit source/noise --media lto5 --capacity 8M");
    assert_eq!(json!([plan["fits"], small["fits"], small["cartridges"]]), json!([true, false, 3]));
}

#[test]
fn files_read_intact_through_a_channel_that_gets_one_bit_in_ten_thousand_wrong() {
    let scene = Scene::mounted();
    scene.sh("head -c 3M /dev/urandom > source; cp source m/; tapefs unmount m; tapefs mount --channel-snr 13 t.tape m; cmp source m/source");
    let rate = scene.drive("raw_bit_error_rate");
    println!("raw bit error rate {rate:.1e}");
    assert!(rate >= 1e-4 && scene.drive("corrected") > 100.0, "{rate}");
    scene.sh("tapefs unmount m");
    assert_eq!(scene.json("verify t.tape --channel-snr 13")["damaged"], json!([]));
    assert!(!scene.attempt("tapefs verify t.tape --channel-snr 8").status.success());
    scene.says("tapefs check --repair --channel-snr 8 t.tape", 2, "simulated");
    assert_eq!(
        scene.json("verify t.tape")["corrected"],
        0,
        "the noise is in the reading, not on the tape"
    );
}

/// A sleep is never short, so this holds on any machine however slow.
#[test]
fn with_real_timing_a_mount_takes_at_least_its_tape_seconds() {
    let scene = Scene::default();
    scene.sh("tapefs format --media lto5 t.tape; mkdir m");
    let started = Instant::now();
    scene.sh("tapefs mount --timing real --read-only t.tape m");
    assert!((12.0..=started.elapsed().as_secs_f64()).contains(&scene.drive("tape_seconds")));
}
