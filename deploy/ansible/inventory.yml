# An example for run.yml. The order of the hosts gives their shards.
generators:
  vars:
    freshet_scenario: "{{ playbook_dir }}/../../config/http-client.toml"
  hosts:
    generator-1:
      freshet_arguments: [--set, "device.dev=0000:3b:00.0", --set, device.cores=2-5]
    generator-2:
      freshet_arguments: [--set, "device.dev=0000:5e:00.0", --set, device.cores=2-5]

# Leave this group out to load a server of your own.
servers:
  vars:
    freshet_scenario: "{{ playbook_dir }}/../../config/http-server.toml"
  hosts:
    server-1:
      freshet_arguments: [--set, "device.dev=0000:3b:00.0"]
