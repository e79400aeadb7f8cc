//! The binary, as its users run it, through real mounts.

mod applications;
mod commands;
mod copies;
mod daemon;
mod drives;
mod fixture;
mod physics;
mod posix;
mod safety;
mod search;
mod worm;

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
