# Runs one scenario as a shard on each of `generators`, against any `servers`, and merges the
# results on this machine. docs/distributed.md lists the variables.
#
#   ansible-playbook --become -i inventory.yml run.yml

- name: Run freshet
  hosts: generators:servers
  gather_facts: false
  vars:
    is_server: "{{ 'servers' in group_names }}"
    side: "{{ groups['servers' if is_server else 'generators'] }}"
    program: "{{ freshet_command | default(['freshet']) }}"
    shard: [--shard, "{{ side.index(inventory_hostname) + 1 }}/{{ side | length }}"]
    arguments: "{{ ['scenario.toml'] + shard + freshet_arguments | default([]) }}"
    output: [--json, "{{ folder.path }}/result.json"]
    run: "{{ (program + ['run'] + arguments + output) | map('quote') | join(' ') }}"
    limit: "{{ freshet_timeout | default(3600) | int }}"
    results: "{{ freshet_results | default(lookup('env', 'PWD') ~ '/results') }}"
  tasks:
    - name: Run, and clear up whatever happens
      block:
        - name: Make a folder for the run
          ansible.builtin.tempfile:
            state: directory
            prefix: freshet.
          register: folder

        - name: Copy the scenario
          ansible.builtin.copy:
            src: "{{ freshet_scenario }}"
            dest: "{{ folder.path }}/scenario.toml"
            mode: "0644"

        - name: Check the scenario
          ansible.builtin.command:
            argv: "{{ program + ['check'] + arguments }}"
            chdir: "{{ folder.path }}"
          changed_when: false

        - name: Start the servers
          when: is_server
          ansible.builtin.shell:
            cmd: echo $$ >pid && exec {{ run }} >log 2>&1
            chdir: "{{ folder.path }}"
          async: "{{ limit }}"
          poll: 0
          register: serving

        - name: Wait for the servers
          when: is_server
          ansible.builtin.shell:
            cmd: |
              timeout 120 sh -c 'until grep -Eqs "^(listening on|error:)" log; do sleep 0.1; done'
              cat log && grep -q "^listening on" log
            chdir: "{{ folder.path }}"
          changed_when: false

        - name: Start no load unless every host is ready
          ansible.builtin.assert:
            that: ansible_play_hosts == ansible_play_hosts_all
            fail_msg: "Not ready: {{ ansible_play_hosts_all | difference(ansible_play_hosts) }}"
            quiet: true

        - name: Choose the start
          run_once: true
          ansible.builtin.set_fact:
            start: "{{ now().timestamp() | int + freshet_lead | default(20) | int }}"

        # In the background, since Ansible works on only a few hosts at a time.
        - name: Start the generators
          when: not is_server
          ansible.builtin.shell:
            cmd: exec {{ run }} --start-at {{ start }} >log 2>&1
            chdir: "{{ folder.path }}"
          async: "{{ limit }}"
          poll: 0
          register: loading

        - name: Wait for the generators
          when: not is_server
          ansible.builtin.async_status:
            jid: "{{ loading.ansible_job_id }}"
          register: loaded
          until: loaded.finished
          retries: "{{ limit }}"
          delay: 2

      always:
        # A server that has ended by itself may have passed its number on to another process.
        - name: Stop the servers
          when: serving.ansible_job_id is defined
          ansible.builtin.shell:
            cmd: pid=$(cat pid) && if grep -qsF "$PWD" "/proc/$pid/cmdline"; then kill "$pid"; fi
            chdir: "{{ folder.path }}"

        - name: Wait for the servers' results
          when: serving.ansible_job_id is defined
          ansible.builtin.async_status:
            jid: "{{ serving.ansible_job_id }}"
          register: served
          until: served.finished
          retries: "{{ limit }}"
          delay: 1
          ignore_errors: true

        - name: Fetch the results and the logs
          when: folder.path is defined
          ansible.builtin.fetch:
            src: "{{ folder.path }}/{{ item.key }}"
            dest: "{{ results }}/{{ inventory_hostname }}.{{ item.value }}"
            flat: true
            fail_on_missing: false
          with_dict: {result.json: json, log: log}
          register: fetched

        - name: Remove the folder
          when: folder.path is defined
          ansible.builtin.file:
            path: "{{ folder.path }}"
            state: absent

        # Only this run's files, so that an older one cannot stand in for a missing shard.
        - name: Merge the generators' results
          vars:
            files: >-
              {{ groups.generators | map('extract', hostvars) | selectattr('fetched.results', 'defined')
                 | map(attribute='fetched.results.0') | selectattr('dest', 'defined')
                 | map(attribute='dest') | list }}
            outputs: [--json, "{{ results }}/merged.json", --html, "{{ results }}/merged.html"]
          when: files | length > 0
          run_once: true
          delegate_to: localhost
          become: false
          ansible.builtin.command:
            argv: "{{ freshet_local_command | default(['freshet']) + ['report'] + files + outputs }}"
          register: merged
          failed_when: merged.rc > 1

        - name: Show the merged result
          when: merged.stdout_lines is defined
          run_once: true
          ansible.builtin.debug:
            var: merged.stdout_lines
          failed_when: merged.rc != 0

    - name: Fail where a server did
      when: is_server
      ansible.builtin.assert:
        that: served is succeeded
        fail_msg: See {{ results }}/{{ inventory_hostname }}.log
        quiet: true
