//! The binary, as its users run it, through real mounts.

mod applications;
mod archive;
mod backing_disk;
mod catalog;
mod commands;
mod compare;
mod copies;
mod daemon;
mod dedup;
mod devices;
mod drives;
mod dual_sets;
mod encryption;
mod fixture;
mod hardware;
mod history;
mod interface;
mod interruptions;
mod library;
mod library_status;
mod library_tools;
mod logging;
mod losses;
mod ltfs;
mod ltfs_fields;
mod manifests;
mod mirror;
mod parallel_readers;
mod patched;
mod physics;
mod posix;
mod privacy;
mod reader;
mod recipes;
mod recorder;
mod reference;
mod restore;
mod run;
mod safety;
mod search;
mod selftest;
mod set_checks;
mod set_listings;
mod set_restore;
mod sets;
mod shelf;
mod span;
mod store;
mod typed;
mod walks;
mod worm;
mod worm_tools;

use tapefs_tests::scene::Scene;

/// Makes `source`, a tree of every type of file, with the names and attributes that go wrong.
fn awkward_tree(scene: &Scene) {
    scene.sh(r#"
        mkdir source; cd source
        for name in ' lead' 'trail ' $'new\nline' $'tab\t' $'\xff\xfe' $'\x01' 'back\slash' '-rf' '*?[' \
            'ünï😀' $'u\xcc\x88' 'ü' CON 'a:b' '%41' '...' Case case "$(printf 'n%.0s' {1..255})"; do
            printf '%s' "$name" > "./$name"
        done
        : > empty; mkdir void
        head -c 3000000 /dev/urandom > large; ln large void/../hard; mkdir links; ln large links/harder
        ln -s large relative; ln -s /nowhere/at/all dangling; ln -s "$(printf 'x%.0s' {1..4000})" long
        mkfifo fifo; mknod character c 511 70000; mknod block b 8 1; ln fifo links/fifo
        perl -MIO::Socket::UNIX -e 'IO::Socket::UNIX->new(Local => "socket", Listen => 1) or die'
        truncate -s 40M sparse; echo middle | dd of=sparse bs=1M seek=17 conv=notrunc status=none
        echo x > setid; chown 4000000000:4294967294 setid; chmod 6750 setid; chown -h 7:8 relative
        mkdir -m 1777 sticky; mkdir -m 2750 setgid; echo x > closed; chmod 0 closed
        touch -d '1931-04-05 06:07:08.123456789' empty; touch -d '2300-01-01 00:00:00.000000001' large
        touch -h -d '1969-12-31 23:59:59.5' dangling
        setfattr -n user.binary -v 0x00ff00 large; setfattr -n user.empty large
        setfattr -n trusted.secret -v 1 void; setfattr -n $'user.\xff/x' -v 2 void
        setfacl -m u:1234:rw,g:99:r large; setfacl -m u:5:rx -dm g:6:rwx setgid; echo x > setgid/heir
        # rsync does not set a time that is already right to the second.
        find . -newermt '-1 hour' ! -samefile large -exec touch -h -d '2020-02-02 02:02:02.020202020' {} +
    "#);
}

/// Writes 800 files of 1 MiB into eight folders of `m` in shuffled order, and unmounts it. Returns
/// their paths in that order.
fn shuffled_files(scene: &Scene) -> Vec<String> {
    let mut numbers: Vec<u64> = (0..800).collect();
    fastrand::Rng::with_seed(1).shuffle(&mut numbers);
    scene.sh("mkdir m/{0..7}");
    let write = |number| {
        let path = format!("{}/{number}", number % 8);
        std::fs::write(scene.path("m").join(&path), tapefs_tests::noise(number, 1 << 20)).unwrap();
        path
    };
    let paths = numbers.into_iter().map(write).collect();
    scene.sh("tapefs unmount m");
    paths
}

/// Wipes out the middle of what the data partition of `t.tape` holds.
fn ruin(scene: &Scene) {
    scene.sh("set -- t.tape/p1-*; set -- \"${@:$# / 2 + 1}\" $#; length=$(stat -c %s $1)
        dd if=/dev/zero of=$1 bs=300k count=1 seek=$((length / 2))B conv=notrunc status=none");
}
