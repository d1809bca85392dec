//! The auth service, through `cuttle user` and as gateways and the operator use it.

use std::net::IpAddr;
use std::process::{Child, Stdio};
use std::time::Duration;

use cuttle_accounts::{AccountError, Accounts, Actor, S3Key, UserId, UserRole, UserSettings};
use cuttle_client::{Client, Config};
use futures::future::try_join_all;
use rustix::process::Signal;
use serde_json::json;

use crate::harness::Dev;

const PASSWORD: &str = "first password";
const ADMIN: Actor = Actor::Certificate;
/// Within this, every gateway obeys a change.
const PROMISED: Duration = Duration::from_secs(2);

/// A daemon beside those of `cuttle dev`.
struct Extra(Child);

impl Drop for Extra {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

fn on_cluster(test: impl AsyncFnOnce(&Dev)) {
    let dev = Dev::start("--osds 1 --mds 0 --gateways 0 --no-restart");
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    runtime.block_on(async { tokio::time::timeout(Duration::from_secs(120), test(&dev)).await.unwrap() });
}

async fn client(dev: &Dev, role: &str) -> Client {
    Client::connect(&Config::load(dev.config(role)).unwrap()).await.unwrap()
}

async fn connect(dev: &Dev, role: &str) -> Accounts {
    Accounts::new(client(dev, role).await)
}

fn host(number: u8) -> IpAddr {
    [192, 0, 2, number].into()
}

fn settings(edit: impl FnOnce(&mut UserSettings)) -> UserSettings {
    let mut settings = UserSettings::default();
    edit(&mut settings);
    settings
}

fn with_password(password: &str) -> UserSettings {
    settings(|it| it.password = Some(password.into()))
}

#[track_caller]
fn status<T: std::fmt::Debug>(outcome: Result<T, AccountError>) -> u16 {
    outcome.unwrap_err().http_status()
}

#[test]
fn every_kind_of_revocation_reaches_a_gateway_that_has_cached_the_credential() {
    on_cluster(async |dev| {
        let (admin, one, other) =
            (connect(dev, "admin").await, connect(dev, "gateway").await, connect(dev, "gateway").await);
        let (from, mut users) = (host(1), Vec::new());
        for name in ["out", "changed", "disabled", "revoked", "deleted", "confined", "kept"] {
            let id = admin.create_user(ADMIN, name, &with_password(PASSWORD)).await.unwrap().id;
            let (app_id, app) = admin.create_app_password(ADMIN, id, "").await.unwrap();
            let key = admin.create_s3_key(ADMIN, id, "").await.unwrap();
            let token = one.login(name, PASSWORD, from).await.unwrap().0;
            let app_token = one.login(name, &app, from).await.unwrap().0;
            let swift_token = one.login_swift(name, &key.secret_key, from).await.unwrap().0;
            users.push((name, id, app_id, app, key, [token, app_token, swift_token]));
        }
        // Token, password, app password, its token, S3 key, its token.
        let accepted = async |index: usize| {
            let (name, _, _, app, key, [token, app_token, swift_token]) = &users[index];
            let outcomes = [
                other.check_token(token, from).await,
                other.check_password(name, PASSWORD, from).await,
                other.check_password(name, app, from).await,
                other.check_token(app_token, from).await,
                other.check_s3_key(&key.access_key, from).await.map(|(user, _)| user),
                other.check_swift_token(swift_token, from).await,
            ];
            outcomes
                .map(|it| it.inspect_err(|error| assert!(!error.is_transient())).map_or('-', |_| 'y'))
                .iter()
                .collect::<String>()
        };
        for index in 0..users.len() {
            assert_eq!(accepted(index).await, "yyyyyy");
        }

        one.logout(&users[0].5[0]).await.unwrap();
        assert_eq!(one.check_token(&users[0].5[0], from).await, Err(AccountError::BadToken));
        one.change_password(&users[1].5[0], from, PASSWORD, "second password").await.unwrap();
        admin.update_user(ADMIN, users[2].1, &settings(|it| it.disabled = Some(true))).await.unwrap();
        admin.revoke_app_password(ADMIN, users[3].1, &users[3].2).await.unwrap();
        admin.revoke_s3_key(ADMIN, users[3].1, &users[3].4.access_key).await.unwrap();
        admin.delete_user(ADMIN, users[4].1).await.unwrap();
        admin
            .update_user(ADMIN, users[5].1, &settings(|it| it.allowed = Some(vec![host(2).into()])))
            .await
            .unwrap();
        tokio::time::sleep(PROMISED).await;
        let expected = ["-yyyyy", "--y-y-", "------", "yy----", "------", "------", "yyyyyy"];
        for (index, expected) in expected.into_iter().enumerate() {
            assert_eq!(accepted(index).await, expected, "{}", users[index].0);
        }
        assert!(other.check_token(&users[5].5[0], host(2)).await.is_ok());

        // An S3 key opens no drive, and no record holds what would let its reader sign in.
        let (name, _, _, app, key, [token, _, swift_token]) = &users[6];
        assert_eq!(other.check_token(swift_token, from).await, Err(AccountError::BadToken));
        assert_eq!(other.check_password(name, &key.secret_key, from).await, Err(AccountError::BadPassword));
        for record in client(dev, "admin").await.list_records("auth/").await.unwrap() {
            let bytes = [record.key.as_bytes(), &record.value].concat();
            for secret in [PASSWORD.as_bytes(), app.as_bytes(), &token.0, token.to_string().as_bytes()] {
                assert!(!bytes.windows(secret.len()).any(|part| part == secret), "{}", record.key);
            }
        }

        let reborn = admin.create_user(ADMIN, "deleted", &UserSettings::default()).await.unwrap().id;
        let ids = [users[4].1, reborn, UserId(reborn.0 + 1), UserId(0)];
        assert_eq!(
            try_join_all(ids.map(|id| other.is_deleted(id))).await.unwrap(),
            [true, false, false, false]
        );
    });
}

#[test]
fn guesses_are_limited_over_all_daemons_and_a_crowd_outlives_the_death_of_one() {
    on_cluster(async |dev| {
        let (admin, gateway) = (connect(dev, "admin").await, connect(dev, "gateway").await);
        let id = admin.create_user(ADMIN, "team", &with_password(PASSWORD)).await.unwrap().id;
        let (_, app) = admin.create_app_password(ADMIN, id, "").await.unwrap();
        gateway.check_password("team", PASSWORD, host(1)).await.unwrap();
        gateway.check_password("team", PASSWORD, host(2)).await.unwrap();
        let hash = gateway.hash_secret("link").await.unwrap();
        assert!(gateway.verify_secret(&hash, "link", host(2)).await.unwrap());
        for _ in 0..10 {
            for name in ["team", "nobody"] {
                assert_eq!(
                    gateway.check_password(name, "guess", host(2)).await,
                    Err(AccountError::BadPassword)
                );
            }
            assert!(!gateway.verify_secret(&hash, "guess", host(2)).await.unwrap());
        }
        // Neither the cache nor the service judges one more.
        assert_eq!(status(gateway.check_password("team", PASSWORD, host(2)).await), 429);
        assert_eq!(status(gateway.check_password("nobody", "guess", host(2)).await), 429);
        assert_eq!(status(gateway.verify_secret(&hash, "link", host(2)).await), 429);

        let mut command = dev.command("daemon auth --listen 127.0.0.1:0");
        let _second =
            Extra(command.env("CUTTLE_CONFIG", dev.config("auth")).stderr(Stdio::null()).spawn().unwrap());
        dev.signal("auth.0", Signal::STOP);
        let crowd = try_join_all((0..48).map(|_| gateway.login("TEAM", PASSWORD, host(1))));
        let death = async {
            tokio::time::sleep(Duration::from_millis(100)).await;
            dev.signal("auth.0", Signal::KILL);
        };
        assert_eq!(tokio::join!(crowd, death).0.unwrap().len(), 48);

        // The limit lapses in half a minute, so it is met again rather than assumed.
        let mut judged = 0;
        while status(gateway.login("team", "guess", host(2)).await) == 401 {
            judged += 1;
            assert!(judged < 5, "the second daemon knows nothing of the guesses");
        }
        gateway.login("team", &app, host(2)).await.unwrap();

        // Guesses from many places bar new places, but not the user's own.
        let mut guesses = (10..30).flat_map(|number| [host(number); 5]);
        while status(gateway.login("team", "guess", guesses.next().unwrap()).await) == 401 {}
        gateway.login("team", PASSWORD, host(1)).await.unwrap();
    });
}

#[test]
fn a_gateway_that_cannot_confirm_its_cache_answers_nothing_until_it_can() {
    on_cluster(async |dev| {
        let (admin, gateway) = (connect(dev, "admin").await, connect(dev, "gateway").await);
        admin.create_user(ADMIN, "team", &with_password(PASSWORD)).await.unwrap();
        let (token, _) = gateway.login("team", PASSWORD, host(1)).await.unwrap();
        gateway.check_token(&token, host(1)).await.unwrap();
        dev.signal("mon.0", Signal::STOP);
        tokio::time::sleep(PROMISED).await;
        let mut check = std::pin::pin!(gateway.check_token(&token, host(1)));
        assert!(tokio::time::timeout(Duration::from_millis(300), &mut check).await.is_err());
        dev.signal("mon.0", Signal::CONT);
        check.await.unwrap();
    });
}

#[test]
fn only_those_with_the_right_change_an_account_and_the_log_says_who() {
    on_cluster(async |dev| {
        dev.pipe(
            "user create team --password-stdin --quota 1Gi --permissions list,upload",
            b"first password\r\n",
        );
        let team = dev.json("user show Team");
        assert_eq!((&team["quota"], &team["permissions"]), (&json!(1 << 30), &json!(["list", "upload"])));
        assert_eq!(
            dev.json("user update team --quota none --allow 192.0.2.9/24")["allowed"],
            json!(["192.0.2.0/24"])
        );
        dev.fails("user create TEAM", 1, "already exists");
        dev.fails("user create a/b", 1, "letters");
        dev.fails("user create short --password-stdin", 1, "8 characters");
        dev.fails("user update team --allow everywhere", 2, "10.0.0.0/8");
        dev.fails("user update nobody --disable", 1, "cuttle user list");
        for line in ["user delete admin", "user update admin --disable", "user update admin --role user"] {
            dev.fails(line, 1, "last administrator");
        }
        let key = dev.json("user key create team --label backups");
        assert_eq!(dev.json("user key list team")[0]["access_key"], key["access_key"]);
        assert!(!dev.run("user key list team -o json").contains(key["secret_key"].as_str().unwrap()));
        let app = dev.json("user app-password create team");

        let (operator, gateway, from) = (connect(dev, "admin").await, connect(dev, "gateway").await, host(1));
        let (token, user) = gateway.login("team", PASSWORD, from).await.unwrap();
        let app_token = gateway.login("team", app["password"].as_str().unwrap(), from).await.unwrap().0;
        let (own, promotion) = (Actor::User { token, from }, settings(|it| it.role = Some(UserRole::Admin)));
        let root = gateway.user_named("admin").await.unwrap().unwrap().id;
        assert_eq!(status(gateway.update_user(ADMIN, user.id, &promotion).await), 403);
        assert_eq!(status(gateway.update_user(own, user.id, &promotion).await), 403);
        assert_eq!(status(gateway.update_user(own, user.id, &with_password("without the old")).await), 403);
        assert_eq!(
            status(gateway.change_password(&token, from, "not the old", "second password").await),
            403
        );
        assert_eq!(status(gateway.create_s3_key(own, root, "").await), 403);
        assert_eq!(status(gateway.s3_keys(own, root).await), 403);
        assert_eq!(status(gateway.audit(own, None, 1).await), 403);
        assert_eq!(
            status(gateway.create_s3_key(Actor::User { token: app_token, from }, user.id, "").await),
            403
        );
        gateway
            .update_user(own, user.id, &settings(|it| it.display_name = Some("<b>名".into())))
            .await
            .unwrap();

        dev.run("user update team --admin");
        gateway.update_user(own, root, &settings(|it| it.quota = Some(Some(5)))).await.unwrap();
        let log = dev.json("user audit --limit 2");
        let told = |index: usize| {
            ["actor", "address", "user", "detail"].map(|field| log[index][field].as_str().unwrap())
        };
        assert_eq!(told(0), ["team", "192.0.2.1", "admin", "quota 5 bytes"]);
        assert_eq!(told(1), ["certificate:admin", "127.0.0.1", "team", "role admin"]);

        // Of two administrators who demote each other at once, one remains.
        let demotion = settings(|it| it.role = Some(UserRole::User));
        let (a, b) = tokio::join!(
            operator.update_user(ADMIN, root, &demotion),
            operator.update_user(ADMIN, user.id, &demotion)
        );
        assert!(a.is_ok() != b.is_ok(), "{a:?} {b:?}");

        let (declared, key) = (with_password(PASSWORD), S3Key::generate());
        assert_eq!(status(operator.declare_user("owner", "team", &declared, None).await), 409);
        operator.retract_user("owner", "team").await.unwrap();
        let made = operator.declare_user("owner", "app", &declared, Some(&key)).await.unwrap();
        let (token, entries) =
            (gateway.login("app", PASSWORD, from).await.unwrap().0, dev.json("user audit"));
        assert_eq!(operator.declare_user("owner", "app", &declared, Some(&key)).await.unwrap(), made);
        assert_eq!(
            (gateway.check_token(&token, from).await, dev.json("user audit")),
            (Ok(made.clone()), entries)
        );
        assert_eq!(status(operator.declare_user("another", "app", &declared, None).await), 409);
        assert_eq!(status(operator.add_s3_key(ADMIN, user.id, &key, "").await), 409);
        assert_eq!(gateway.check_s3_key(&key.access_key, from).await, Ok((made, key.secret_key)));
        operator.retract_user("owner", "app").await.unwrap();
        let names: Vec<_> = operator.users().await.unwrap().iter().map(|user| user.name.clone()).collect();
        assert_eq!(names, ["admin", "team"]);
    });
}

#[test]
fn cuttle_dev_keeps_its_admins_credentials_and_opens_a_folder_that_lists_no_auth_daemon() {
    let flags = "--osds 1 --mds 0 --gateways 0";
    let mut dev = Dev::start(flags);
    let env = |dev: &Dev| std::fs::read_to_string(dev.dir().join("env")).unwrap();
    let (before, shape_file) = (env(&dev), dev.dir().join("cluster.json"));
    dev.stop(Signal::TERM);
    let mut shape: serde_json::Value = serde_json::from_slice(&std::fs::read(&shape_file).unwrap()).unwrap();
    shape.as_object_mut().unwrap().remove("auth").unwrap();
    std::fs::write(shape_file, shape.to_string()).unwrap();
    dev.restart(flags);
    assert_eq!(env(&dev), before);

    let variable =
        |name: &str| before.lines().find_map(|line| line.strip_prefix(&format!("export {name}="))).unwrap();
    assert!(std::fs::read_to_string(dev.path("dev.log")).unwrap().contains(variable("CUTTLE_PASSWORD")));
    tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap().block_on(async {
        let gateway = connect(&dev, "gateway").await;
        let (_, user) =
            gateway.login(variable("CUTTLE_USER"), variable("CUTTLE_PASSWORD"), host(1)).await.unwrap();
        let found = gateway.check_s3_key(variable("AWS_ACCESS_KEY_ID"), host(1)).await.unwrap();
        assert_eq!((user.role, found), (UserRole::Admin, (user, variable("AWS_SECRET_ACCESS_KEY").into())));
        gateway.login_swift(variable("ST_USER"), variable("ST_KEY"), host(1)).await.unwrap();
    });
}
