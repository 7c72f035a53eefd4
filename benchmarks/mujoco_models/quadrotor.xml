<!-- A quadrotor of 0.5 kg in a room with a pillar, a crate and a ball that each reset moves. -->
<mujoco model="quadrotor">
  <option timestep="0.01" integrator="implicitfast"/>
  <default>
    <motor ctrlrange="0 3"/>
    <default class="rotor">
      <geom type="cylinder" size="0.05 0.004" mass="0.02" contype="0" conaffinity="0" rgba="0.9 0.5 0.1 1"/>
    </default>
  </default>
  <worldbody>
    <light pos="0 0 4"/>
    <geom name="floor" type="plane" size="2 2 0.1" rgba="0.8 0.8 0.8 1"/>
    <geom name="pillar" type="cylinder" pos="1 0 1.25" size="0.2 1.25" rgba="0.4 0.5 0.7 1"/>
    <geom name="crate" type="box" pos="-1 -0.8 0.5" size="0.4 0.3 0.5" euler="0 0 25" rgba="0.6 0.45 0.3 1"/>
    <body name="ball" mocap="true" pos="0 1.1 1.2">
      <geom name="ball" size="0.3" rgba="0.8 0.2 0.2 1"/>
    </body>
    <body name="drone" pos="0 0 1">
      <freejoint name="drone"/>
      <geom name="guard" size="0.2" mass="0" rgba="1 1 1 0.15"/>
      <geom type="box" size="0.06 0.06 0.02" mass="0.42" contype="0" conaffinity="0" rgba="0.2 0.2 0.2 1"/>
      <geom class="rotor" pos="0.1 0.1 0"/>
      <geom class="rotor" pos="-0.1 0.1 0"/>
      <geom class="rotor" pos="-0.1 -0.1 0"/>
      <geom class="rotor" pos="0.1 -0.1 0"/>
      <site name="front_left" pos="0.1 0.1 0"/>
      <site name="back_left" pos="-0.1 0.1 0"/>
      <site name="back_right" pos="-0.1 -0.1 0"/>
      <site name="front_right" pos="0.1 -0.1 0"/>
    </body>
  </worldbody>
  <actuator>
    <motor name="front_left" site="front_left" gear="0 0 1 0 0 0.02"/>
    <motor name="back_left" site="back_left" gear="0 0 1 0 0 -0.02"/>
    <motor name="back_right" site="back_right" gear="0 0 1 0 0 0.02"/>
    <motor name="front_right" site="front_right" gear="0 0 1 0 0 -0.02"/>
  </actuator>
</mujoco>
