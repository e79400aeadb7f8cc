//! Where cartridges are kept, and which are due to be read again.

use serde_json::json;
use tapefs_tests::scene::Scene;

use super::texts;

on_both!(
    each_cartridge_of_a_set_has_its_own_location_and_verifications,
    a_cartridge_that_no_longer_loads_is_due
);

fn each_cartridge_of_a_set_has_its_own_location_and_verifications(scene: &Scene) {
    scene.sh("tapefs library create lib --cartridges 2 --capacity 8M; mkdir s; head -c 10M /dev/urandom > s/a
        echo z > s/z; tapefs store --create lib s; tapefs verify lib");
    assert_eq!(scene.json("catalog list"), json!([]));
    let barcodes = texts(&scene.json("catalog add lib --location 'Machine room'")[0]["barcodes"]);
    let due = |age: &str| {
        scene.sh(&format!("tapefs catalog list --due {age} --json | jq -r '[.[].cartridges[].barcode] | join(\" \")'"))
    };
    assert_eq!(due("1y"), barcodes.join(" "));
    scene.sh("faketime -f -400d tapefs verify lib");
    assert_eq!([due("1y"), due("2y")], [barcodes.join(" "), String::new()]);

    let first = &barcodes[0];
    scene.sh(&format!(
        "tapefs library remove lib {first} away; tapefs catalog place {first} 'Vault 2'; ! tapefs verify lib"
    ));
    assert_eq!(due("1y"), *first);
    assert!(scene.sh("tapefs catalog list --due 1y").contains("kept at Vault 2; verified on"));
    assert_eq!(scene.json("catalog find a")[0]["locations"], json!(["Vault 2", "Machine room"]));
    assert!(scene.sh("tapefs catalog find z").contains("[Machine room]"));

    let wipe = |size: &str| {
        format!(
            "set -- lib/cartridges/{first}/p1-*; dd if=/dev/zero of=$1 bs={size} count=1 seek=1000000B conv=notrunc status=none"
        )
    };
    scene.sh("tapefs library insert lib away");
    scene.says(
        &format!("{}; tapefs verify lib", wipe("4k")),
        0,
        &format!("{first}: its corrections are rising"),
    );
    scene.says("tapefs catalog list --due 1y", 0, "rising: 0, then");
    assert_eq!(due("1y"), "");
    let cartridges = &scene.json("catalog list")[0]["cartridges"];
    assert_eq!([&cartridges[0]["rising"], &cartridges[1]["rising"]], [true, false]);
    scene.sh("tapefs verify lib");
    assert_eq!(scene.json("catalog list")[0]["cartridges"][0]["rising"], false);
    scene.sh(&format!("{}; ! tapefs verify lib", wipe("2M")));
    assert_eq!(due("1y"), *first);

    // The tapes do not have these, so they outlast the volume's entries.
    scene.sh("tapefs catalog remove lib; tapefs catalog add lib");
    assert_eq!(scene.json("catalog list")[0]["cartridges"][0]["location"], "Vault 2");
    scene.says("tapefs catalog place typo x", 1, "not in the catalog");
}

fn a_cartridge_that_no_longer_loads_is_due(scene: &Scene) {
    scene.sh("tapefs format t; tapefs verify t --update-catalog; ! tapefs verify t --volume typo");
    assert_eq!(scene.json("catalog list --due 1y"), json!([]));
    scene.sh("shred -n0 -z -x t/p*.tape; ! tapefs verify t");
    assert!(scene.sh("tapefs catalog list --due 1y").contains("found DAMAGED"));
}
