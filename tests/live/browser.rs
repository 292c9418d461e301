//! The pages of `--html` in headless Chromium, on a host with no route.

use std::fs;

use serde_json::Value;

use crate::harness::Lab;

const NAME: &str = "<img src=x onerror=alert(1)></svg><script>'&amp;";

/// Loads each page in a frame, and writes down what the browser made of it.
const INSPECTOR: &str = r#"<!doctype html><body><pre id="found"></pre>
<iframe width="1280" src="run.html"></iframe><iframe width="400" src="run.html"></iframe>
<iframe width="1280" src="search.html"></iframe><iframe width="1280" src="both.html"></iframe>
<script>
onload = () => {
  const inspect = frame => {
    const page = frame.contentDocument, all = (it, query) => [...it.querySelectorAll(query)];
    const chart = figure => [figure.querySelector("h3").textContent, {
      width: figure.querySelector("svg").getBoundingClientRect().width,
      marks: all(figure, "polyline, circle").length,
      text: figure.textContent,
    }];
    return {
      text: page.body.textContent,
      active: all(page, "script, img, link, iframe, a, [src], [onerror]").length,
      fetched: frame.contentWindow.performance.getEntriesByType("resource").length,
      overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
      charts: Object.fromEntries(all(page, "figure").reverse().map(chart)),
    };
  };
  const pages = [...document.querySelectorAll("iframe")].map(inspect);
  found.textContent = JSON.stringify(pages).replace(/[<>&\u00a0]/g,
    c => "\\u" + c.charCodeAt(0).toString(16).padStart(4, "0"));
};
</script>"#;

fn inspect(lab: &Lab) -> Vec<Value> {
    fs::write(lab.path("inspector.html"), INSPECTOR).unwrap();
    // Chromium does not start as root with its sandbox, and a host needs root.
    let line = "chromium --headless --no-sandbox --disable-gpu --disable-quic --no-first-run \
                --disable-background-networking --disable-component-update --disable-sync \
                --user-data-dir=profile --allow-file-access-from-files --dump-dom inspector.html";
    let dom = lab.host().run(line).succeeded().stdout;
    let found = dom.split_once("<pre id=\"found\">").unwrap().1;
    serde_json::from_str(found.split_once("</pre>").unwrap().0).unwrap()
}

#[track_caller]
fn assert_chart(page: &Value, title: &str, words: &[&str]) {
    let chart = &page["charts"][title];
    assert!(chart["width"].as_f64().expect(title) > 250.0, "{title}");
    assert!(chart["marks"].as_u64().unwrap() > 0, "{title}");
    for word in words {
        assert!(
            chart["text"].as_str().unwrap().contains(word),
            "{title}: {word}"
        );
    }
}

#[test]
fn a_browser_draws_the_charts_offline_and_shows_names_as_text() {
    let Some(lab) = Lab::with_root() else { return };
    let scenario = format!(
        r#"format = 1
        seed = 1
        device = [{{ name = "a", dev = "loopback", impair = "loss=3%,delay=5ms,rate=5M" }},
                  {{ name = "b", dev = "loopback" }}]
        population = [{{ name = "{NAME}", device = "a", local = "198.18.0.1", to = "198.19.0.1:80" }},
                      {{ device = "b", listen = "198.19.0.1:80" }}]
        load = {{ bandwidth = "1M", connections = 4 }}
        tcp.preset = "datacenter"
        phases = {{ ramp_up = "1s", duration = "3s" }}
        thresholds.max_failed = "1%"
        search = {{ vary = "bandwidth", min = "1M", max = "9M", precision = "50%" }}"#
    );
    fs::write(lab.path("lossy.toml"), scenario).unwrap();
    let run = lab.run("freshet run lossy.toml --sim --trace trace --html run.html");
    fs::write(lab.path("run.json"), run.succeeded().result.to_string()).unwrap();
    lab.run("freshet search lossy.toml --sim --html search.html")
        .succeeded();
    lab.run("freshet report --compare run.json run.json --html both.html")
        .succeeded();

    let pages = inspect(&lab);
    for page in &pages {
        assert_eq!(
            [&page["active"], &page["fetched"], &page["overflow"]],
            [0; 3]
        );
    }
    for run in &pages[..2] {
        let text = run["text"].as_str().unwrap();
        for wanted in [NAME, "max_failed", "at most 1%", "The load was reached"] {
            assert!(text.contains(wanted), "{wanted}");
        }
        assert_chart(run, "Open connections", &["ramp-up", "sustain", "asked"]);
        assert_chart(run, "Goodput", &["ramp-up", "sustain", "1 Mbit/s"]);
        assert_chart(run, "Latency by percentile", &["rtt", "90%", "10 ms"]);
        assert_chart(run, "Loss recovery per second", &["resent"]);
        assert_chart(run, "Sequence", &["retransmitted", "acknowledged"]);
        assert_chart(run, "Congestion window", &["cwnd"]);
        assert_chart(run, "Smoothed round trip", &["SRTT"]);
        assert_chart(run, "Retransmission timeout", &["RTO"]);
    }
    assert_chart(
        &pages[2],
        "Goodput, by bandwidth asked",
        &["passed", "failed"],
    );
    assert_chart(&pages[3], "Goodput", &["before", "after"]);
}
