# One shard in each pod. docs/distributed.md says how to start it and to merge the results.
# It needs Kubernetes 1.29 or later, hugepages on the nodes, and a device plugin for the NICs.
apiVersion: batch/v1
kind: Job
metadata:
  name: freshet
spec:
  completionMode: Indexed
  # These two and SHARDS must be equal.
  completions: 2
  parallelism: 2
  # A shard that fails is not run again, and does not end the others.
  backoffLimitPerIndex: 0
  activeDeadlineSeconds: 3600
  template:
    metadata:
      annotations:
        # Multus moves a VF that stays on its kernel driver, such as mlx5's, into the pod only for a
        # NetworkAttachmentDefinition of the resource below. A VF on vfio-pci can do without this.
        k8s.v1.cni.cncf.io/networks: dpdk-nic
    spec:
      restartPolicy: Never
      automountServiceAccountToken: false
      containers:
        - name: freshet
          # Where you pushed the image.
          image: freshet:0.1.0
          command: [run-shard, /scenario/scenario.toml]
          env:
            - name: SHARDS
              value: "2"
            # Set as the Job is created.
            - name: START_AT
              value: ""
            # The SR-IOV device plugin's variable for the resource below.
            - name: DEVICE_VARIABLE
              value: PCIDEVICE_EXAMPLE_COM_DPDK_NIC
          resources:
            # With limits alone and whole CPUs, a static CPU manager gives the pod its own.
            limits:
              cpu: "2"
              memory: 2Gi
              hugepages-2Mi: 1Gi
              example.com/dpdk_nic: "1"
          securityContext:
            capabilities:
              add: [IPC_LOCK, NET_RAW]
          volumeMounts:
            - name: scenario
              mountPath: /scenario
              readOnly: true
      volumes:
        - name: scenario
          configMap:
            name: freshet
