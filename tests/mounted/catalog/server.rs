//! Reaching a PostgreSQL server: TLS, passwords and rights.

use std::net::TcpListener;

use tapefs_tests::postgres::{Postgres, SERVER_USER};
use tapefs_tests::scene::Scene;

use super::with_server;

const PASSWORD: &str = "hunter2:@/x";

/// A server that takes only TLS on its port on loopback, from `ann` with her password or `bob` with his
/// certificate. Its own is for `localhost`, from the authority `ca.crt`. `$AT` is its host, port and database.
fn with_tls() -> (Scene, Postgres) {
    let mut scene = Scene::default();
    scene.sh(&format!(
        r#"new="openssl req -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -x509"
        for name in ca other; do $new -subj /CN=$name -keyout $name.key -out $name.crt; done
        signed="$new -CA ca.crt -CAkey ca.key -addext basicConstraints=CA:FALSE"
        $signed -subj /CN=db -addext subjectAltName=DNS:localhost -keyout db.key -out db.crt
        $signed -subj /CN=bob -keyout bob.key -out bob.crt
        printf 'local all all trust\nhostssl all ann all scram-sha-256\nhostssl all bob all cert\n' > hba
        chown {SERVER_USER} db.key; tapefs format t"#
    ));
    let port = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
    let files =
        [("ssl_cert", "db.crt"), ("ssl_key", "db.key"), ("ssl_ca", "ca.crt"), ("hba", "hba")];
    let mut settings =
        files.map(|(name, file)| format!("--{name}_file={}", scene.path(file).display())).to_vec();
    settings.extend([
        "--ssl=on".into(),
        "--listen_addresses=127.0.0.1".into(),
        format!("--port={port}"),
    ]);
    let server = Postgres::start(&settings.iter().map(String::as_str).collect::<Vec<_>>());
    scene.sh(&format!(
        r#"psql '{}&port={port}' -c "CREATE USER ann PASSWORD '{PASSWORD}'; CREATE USER bob IN ROLE ann" \
            -c 'CREATE DATABASE tapes OWNER ann'"#,
        server.url()
    ));
    scene.set_variable("PORT", &port.to_string());
    scene.set_variable("AT", &format!("localhost:{port}/tapes"));
    (scene, server)
}

#[test]
fn the_password_comes_from_the_usual_places_and_the_certificate_is_checked_as_psql_does() {
    let (scene, _server) = with_tls();
    scene.says("tapefs catalog --catalog postgres://ann@$AT add t", 1, "wants a password");
    for script in [
        format!("tapefs catalog --catalog postgres://ann:{PASSWORD}@$AT add t"),
        "TAPEFS_CATALOG=postgresql://$AT?user=ann\\&password=hunter2%3A%40%2Fx tapefs catalog add t".into(),
        format!("PGPASSWORD={PASSWORD} PGUSER=ann PGHOST=localhost PGPORT=$PORT tapefs catalog --catalog postgres:///tapes add t"),
        "tapefs catalog --catalog \"postgres://bob@$AT?sslcert=bob.crt&sslkey=bob.key\" add t".into(),
    ] {
        scene.sh(&script);
    }
    scene.sh(r"printf '# mine\r\n*:*:*:bob:no\r\nlocalhost:*:tapes:ann:hunter2\\:@/x\r\n127.0.0.1:*:*:*:hunter2\\:@/x' > .pgpass");
    scene.says("tapefs catalog --catalog postgres://ann@$AT list", 1, "chmod 600");
    scene.sh("chmod 600 .pgpass");

    for (place, is_accepted) in [
        ("$AT", true),
        ("$AT?sslmode=disable", false),
        ("$AT?sslmode=require&channel_binding=require", true),
        ("$AT?sslmode=require&sslrootcert=other.crt", false),
        ("$AT?sslmode=verify-full&sslrootcert=ca.crt", true),
        ("$AT?sslmode=verify-full&sslrootcert=other.crt", false),
        ("$AT?sslmode=verify-full", false),
        ("$AT?sslmode=verify-ca", false),
        ("127.0.0.1:$PORT/tapes?sslmode=verify-ca&sslrootcert=ca.crt", true),
        ("127.0.0.1:$PORT/tapes?sslmode=verify-full&sslrootcert=ca.crt", false),
    ] {
        for program in ["psql -w -c SELECT", "tapefs catalog list --catalog"] {
            let output = scene.attempt(&format!("{program} \"postgres://ann@{place}\""));
            assert_eq!(output.status.success(), is_accepted, "{program} {place}: {output:?}");
        }
    }

    for wrong in [
        "catalog list --catalog postgres://ann:hunter2@$AT",
        "catalog find x --catalog postgres://ann:hunter2:@/x@$AT -vvv",
        "catalog list --catalog postgres://ann:hunter2",
        "catalog list --catalog postgres://ann:1?hunter=2@$AT",
        "catalog list --catalog postgres://ann:1?sslmode=hunter2@$AT",
        "catalog list --catalog 'postgres:///x?host=/nowhere&password=hunter2'",
        "catalog add t --catalog postgress://ann:hunter2@$AT",
        "catalog add t --catalog 'host=localhost password=hunter2'",
        "store t bin --update-catalog postgres://ann:hunter2@$AT",
        "catalog remove postgres://ann:hunter2@$AT",
        "catalog list --catalog postgres://ann@$AT\\&password=hunter2",
        "catalog add t --catalog postgres:/ann:hunter2@$AT",
        "catalog add t --catalog ann:hunter2@$AT",
        "catalog postgres://ann:hunter2@$AT list",
        "catalog list --katalog=postgres://ann:hunter2@$AT",
        "run t --catalog postgres://ann:hunter2@$AT -- true",
    ] {
        let output = scene.attempt(&format!("tapefs {wrong} 2>&1"));
        let said = String::from_utf8_lossy(&output.stdout);
        assert!(
            !output.status.success() && !said.is_empty() && !said.contains("hunter"),
            "{wrong}: {said}"
        );
    }
    scene.sh("! ls | grep -e hunter -e postgres");
}

#[test]
fn a_user_who_may_only_read_can_find_and_a_newer_format_is_refused() {
    let (scene, _server) = with_server();
    scene.sh("touch file; tapefs store --create t file --update-catalog
        psql $TAPEFS_CATALOG -c 'CREATE USER reader; GRANT USAGE ON SCHEMA tapefs TO reader;
            GRANT SELECT ON ALL TABLES IN SCHEMA tapefs TO reader'");
    let reader = "TAPEFS_CATALOG+='&user=reader'; tapefs";
    scene.sh(&format!("{reader} catalog find file"));
    scene.says(&format!("{reader} catalog remove t"), 1, "permission denied");
    scene.says(&format!("{reader} verify t"), 0, "not recorded");
    scene.says(
        "psql $TAPEFS_CATALOG -c 'UPDATE tapefs.format SET version = 3'; tapefs catalog list",
        1,
        "upgrade",
    );
}
