//! Scripts against Redis, whose own statistics are the judge, and against its clients.

use std::fs;

use serde_json::json;

use crate::harness::Family::{self, V4};
use crate::harness::{Ended, Lab, Network, Process, Redis};

const USERS: &str = "id,name,length\nada,Ada Lovelace,12\nbo,\"Bo, Jr\",6\nzoe,Zoë,4\n";

fn run_client(lab: &Lab, network: &Network, family: Family, script: &str, flags: &str) -> Ended {
    fs::write(lab.path("client.toml"), script).unwrap();
    fs::write(lab.path("users.csv"), USERS).unwrap();
    let flags = format!("--script client.toml --ramp-down 30s {flags}");
    network.client(family, &flags).wait()
}

/// Each command is a transaction of its name, and there are no others.
fn assert_calls_agree(client: &Ended, redis: &Redis, commands: &[&str]) {
    let mut total = 0;
    for command in commands {
        let calls = redis.count(command, "calls");
        assert!(calls > 0, "{command}");
        assert_eq!(client.named(command), calls, "{command}");
        total += calls;
    }
    assert_eq!(client.total("transactions"), total);
}

#[test]
fn counts_and_values_equal_those_of_redis_on_one_worker_and_two_over_ipv4_and_ipv6() {
    let Some(lab) = Lab::with_root() else { return };
    let network = Network::direct(&lab);
    let script = r#"steps = [
        { client = "SET user:${connection} '${data.name}'\r\n", name = "set" },
        { server = "+OK\r\n", expect = "+OK" },
        { repeat = 5, steps = [
            { client = "INCR visits:${data.id}\r\n", name = "incr" },
            { server = ":1\r\n", until = "\r\n", expect = ":" },
        ] },
        { client = "GET user:${connection}\r\n", name = "get" },
        { server = "$$1\r\n", until = "\r\n", expect = "$$${data.length}\r\n" },
        { server = "x\r\n", until = "\r\n", expect = "${data.name}\r\n" },
        { client = "SADD seen ${local}/${remote}/${request}\r\n", name = "sadd" },
        { server = ":1\r\n", expect = ":" },
        { client = "SADD tokens ${random}\r\n", name = "sadd" },
        { server = ":1\r\n", expect = ":" },
    ]"#;
    for (family, cores) in Family::BOTH
        .into_iter()
        .zip([String::new(), lab.two_cores()])
    {
        let redis = Redis::start(&network.linux);
        let flags = format!("--data users.csv --connections 7 --total 31 {cores}");
        let client = run_client(&lab, &network, family, script, &flags).completed(31);
        assert_calls_agree(&client, &redis, &["set", "incr", "get", "sadd"]);
        let visits = redis.ask("MGET visits:ada visits:bo visits:zoe");
        assert_eq!(visits, ["55", "50", "50"]);
        let users = redis.ask("MGET user:0 user:1 user:2 user:3 user:31 user:32");
        assert_eq!(
            users,
            ["", "Ada Lovelace", "Bo, Jr", "Zoë", "Ada Lovelace", ""]
        );
        let (local, remote) = (family.ours().ip(), network.peer(family).ip());
        assert_eq!(redis.ask("SMEMBERS seen"), [format!("{local}/{remote}/8")]);
        assert_eq!(redis.ask("SCARD tokens"), ["31"]);
    }
}

#[test]
fn counts_equal_those_of_redis_when_the_clock_ends_an_endless_loop() {
    let Some(lab) = Lab::with_root() else { return };
    let network = Network::direct(&lab);
    let redis = Redis::start(&network.linux);
    let script = r#"steps = [{ repeat = "forever", steps = [
        { client = "INCR hits\r\n", name = "incr" },
        { server = ":1\r\n", until = "\r\n", expect = ":" },
        { wait = "1ms-3ms" },
        { client = "PING\r\n", name = "ping" },
        { server = "+PONG\r\n", expect = "+PONG" },
    ] }]"#;
    let flags = "--connections 8 --duration 1s";
    let client = run_client(&lab, &network, V4, script, flags).completed(8);
    assert_calls_agree(&client, &redis, &["incr", "ping"]);
    assert_eq!(redis.ask("GET hits"), [client.named("incr").to_string()]);
}

#[test]
fn an_error_from_redis_fails_its_connection_as_a_bad_message() {
    let Some(lab) = Lab::with_root() else { return };
    let network = Network::direct(&lab);
    let redis = Redis::start(&network.linux);
    redis.ask("SET visits:bo many");
    let script = r#"steps = [
        { client = "INCR visits:${data.id}\r\n", name = "incr" },
        { server = ":1\r\n", until = "\r\n", expect = ":" },
        { client = "PING\r\n", name = "ping" },
        { server = "+PONG\r\n" },
    ]"#;
    let flags = "--data users.csv --connections 3 --total 12 --threshold max_failed=0%";
    let client = run_client(&lab, &network, V4, script, flags);
    let errors = redis.count("incr", "failed_calls");
    assert_eq!(errors, 4);
    assert_eq!(client.failures(), json!({"bad_message": errors}));
    assert_eq!(client.named("incr"), redis.count("incr", "calls") - errors);
    assert_eq!(
        client.count("requests.incr.transactions_unfinished"),
        errors
    );
    assert_eq!(client.named("ping"), redis.count("ping", "calls"));
    assert_eq!(client.status, Some(1));
    client.assert_says("4 connections failed, as bad_message.");
    client.assert_says("expected `:`, and received `-ERR value is not an integer");
}

fn start_server(lab: &Lab, network: &Network, script: &str) -> Process {
    fs::write(lab.path("server.toml"), script).unwrap();
    network.server(V4, "--script server.toml")
}

/// Runs one of Redis's tools against freshet, in a shell, and returns what it printed.
fn run_tool(network: &Network, tool: &str, arguments: &str) -> String {
    let (address, port) = (V4.ours().ip(), V4.ours().port());
    let line = format!("sh -c '{tool} -h {address} -p {port} {arguments}'");
    network.linux.run(&line).succeeded().stdout
}

/// Linux chooses its own sequence numbers, so only the first bytes tell these apart.
const COMMANDS: &str = r#"
    [[conversation]]
    steps = [{ repeat = "forever", steps = [
        { client = "*1\r\n$$4\r\nPING\r\n", expect = "*1\r\n$$4\r\nPING", name = "ping" },
        { server = "+PONG\r\n" },
    ] }]

    [[conversation]]
    steps = [{ repeat = "forever", steps = [
        { client = "*2\r\n$$4\r\nINCR\r\n$$4\r\nhits\r\n", name = "incr" },
        { server = ":${request}\r\n" },
    ] }]
"#;

#[test]
fn redis_cli_is_answered_by_the_conversation_that_it_opens() {
    let Some(lab) = Lab::with_root() else { return };
    let network = Network::direct(&lab);
    let server = start_server(&lab, &network, COMMANDS);
    for _ in 0..4 {
        let counts = run_tool(&network, "redis-cli", "-r 3 INCR hits");
        assert_eq!(counts, "1\n2\n3\n");
        assert_eq!(run_tool(&network, "redis-cli", "-r 2 PING"), "PONG\nPONG\n");
    }
    let server = server.interrupt().completed(8);
    assert_eq!([server.named("incr"), server.named("ping")], [12, 8]);
}

/// `redis-cli` sends every command at once, and then 20 random bytes, whose echo ends the answers.
fn pipe(count: u64) {
    let Some(lab) = Lab::with_root() else { return };
    let network = Network::direct(&lab);
    let script = r#"close_by = "client"
    steps = [
        { repeat = COUNT, steps = [
            { client = "SET key 1\r\n", until = "\r\n", expect = "SET key:${request} ", name = "set" },
            { server = "+OK\r\n" },
        ] },
        { client = "\r\n*2\r\n$$4\r\nECHO\r\n$$20\r\n", name = "echo" },
        { client = [{ size = 20 }, "\r\n"] },
        { server = ["$$20\r\n", { echo = "0-19" }, "\r\n"] },
    ]"#;
    let server = start_server(&lab, &network, &script.replace("COUNT", &count.to_string()));
    let commands = (1..=count).map(|number| format!("SET key:{number} value\r\n"));
    fs::write(lab.path("commands"), commands.collect::<String>()).unwrap();
    let report = run_tool(&network, "redis-cli", "--pipe < commands");
    let all_answered = format!("errors: 0, replies: {count}\n");
    assert!(report.contains(&all_answered), "{report}");
    let server = server.interrupt().completed(1);
    assert_eq!([server.named("set"), server.named("echo")], [count, 1]);
}

#[test]
fn redis_cli_pipes_commands_without_waiting_for_their_answers() {
    pipe(1500);
}

#[test]
fn redis_cli_pipes_more_commands_than_the_server_can_keep() {
    pipe(20_000);
}
